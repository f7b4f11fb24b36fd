"""Finds text that leaves its figure or runs into other text."""

import itertools

from matplotlib.backends.backend_agg import FigureCanvasAgg, RendererAgg


def text_faults(figure):
    canvas, drawn = FigureCanvasAgg(figure), []
    canvas.draw()
    renderer = canvas.get_renderer()

    # Matplotlib keeps tick labels that it never draws, so ask which ones it does.
    def record(gc, x, y, text, prop, angle, ismath=False, mtext=None):
        RendererAgg.draw_text(renderer, gc, x, y, text, prop, angle, ismath, mtext)
        if mtext is not None and text.strip():
            drawn.append((text, mtext.get_window_extent(renderer), angle % 90 != 0))

    renderer.draw_text = record
    figure.set_layout_engine("none")
    figure.draw(renderer)
    assert drawn
    frame = figure.bbox.padded(1)
    faults = [text for text, box, _ in drawn if frame.count_contains(box.corners()) < 4]
    for (first, a, slanted), (second, b, too) in itertools.combinations(drawn, 2):
        # The boxes of slanted neighbours overlap although their letters do not.
        if a.padded(-0.5).overlaps(b) and not (slanted and too):
            faults.append((first, second))
    return faults
