"""What is being modelled: distributions, links, stress profiles, designs, data, hypotheses."""
