"""The --plot option: alone it opens a window, and with a file name it saves the picture."""

import argparse


def parser(description):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--plot", nargs="?", const="", metavar="FILE", help="draw, or save to FILE")
    return parser


def draw(target, paint, *arguments, columns=1, size=(6.4, 4.2)):
    """Calls `paint(axes, *arguments)` if a picture was asked for."""
    if target is None:
        return
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise SystemExit('--plot needs Matplotlib: pip install ".[plot]"') from None
    figure, axes = plt.subplots(1, columns, figsize=size, layout="constrained")
    paint(axes, *arguments)
    if target:
        figure.savefig(target, dpi=110)
    else:
        plt.show()
