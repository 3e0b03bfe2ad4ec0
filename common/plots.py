"""Line plots, for a terminal and as SVG; and tables for a terminal."""

from collections.abc import Callable, Mapping, Sequence
from html import escape

import numpy as np

from local_control.arrays import Array

COLOURS = ("#1d2733", "#d9730d", "#1f7ab8", "#2c8c55", "#9548a8")
WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM = 760, 280, 56, 36, 44, 26


def _range(lines: Mapping[str, Array]) -> tuple[float, float]:
    values = np.concatenate(list(lines.values()))
    values = values[np.isfinite(values)]
    low, high = (float(values.min()), float(values.max())) if len(values) else (0, 1)
    return low, max(high, low + 1e-3)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def text_plot(lines: Mapping[str, Array], columns: int = 72, rows: int = 12) -> str:
    (low, high), marks = _range(lines), dict(zip(lines, "*o+", strict=False))
    canvas = np.full((rows, columns), " ")
    for name, values in reversed(list(lines.items())):
        for column, part in enumerate(np.array_split(values, columns)):
            if np.isfinite(part).any():
                canvas[round((high - np.nanmean(part)) / (high - low) * (rows - 1)), column] = marks[name]
    ticks = np.linspace(high, low, rows)
    legend = "   ".join(f"{mark} {name}" for name, mark in marks.items())
    return "\n".join(
        [*(f"{tick:7.1f} |{''.join(row)}" for tick, row in zip(ticks, canvas, strict=True)), " " * 9 + legend]
    )


def svg_plot(
    title: str, x: Array, lines: Mapping[str, Array], label: Callable[[float], str], marks: int = 6
) -> str:
    """`label` words a value of `x`. A line is broken where it is NaN."""
    low, high = _range(lines)
    power = 10 ** np.floor(np.log10((high - low) / 4))
    step = power * next(size for size in (1, 2, 5, 10) if size * power >= (high - low) / 5)
    ticks = step * np.arange(np.floor(low / step), np.ceil(high / step) + 0.5)

    def across(value: Array | float) -> Array:
        return np.asarray(np.interp(value, [x[0], x[-1]], [LEFT, WIDTH - RIGHT]))

    def down(value: Array | float) -> Array:
        return np.asarray(np.interp(value, [ticks[0], ticks[-1]], [HEIGHT - BOTTOM, TOP]))

    parts = [f'<text x="{LEFT}" y="14" font-weight="bold">{escape(title)}</text>']
    for tick in ticks:
        parts.append(f'<path d="M{LEFT} {down(tick):.1f}H{WIDTH - RIGHT}" stroke="#dde2e7"/>')
        parts.append(
            f'<text x="{LEFT - 6}" y="{down(tick) + 4:.1f}" text-anchor="end">{round(tick, 9) + 0:g}</text>'
        )
    for value in x if len(x) <= 12 else np.linspace(x[0], x[-1], marks):
        parts.append(
            f'<text x="{across(value):.1f}" y="{HEIGHT - 8}" '
            f'text-anchor="middle">{escape(label(value))}</text>'
        )
    legend_x = LEFT
    for (name, values), colour in zip(lines.items(), COLOURS, strict=False):
        known = np.isfinite(values)
        points = zip(np.append(False, known[:-1])[known], across(x[known]), down(values[known]), strict=True)
        path = "".join(f"{'L' if joined else 'M'}{right:.1f} {below:.1f}" for joined, right, below in points)
        parts.append(
            f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="1.6" stroke-linejoin="round"/>'
        )
        parts.append(f'<text x="{legend_x}" y="32" fill="{colour}">\N{BLACK SQUARE} {escape(name)}</text>')
        legend_x += 7 * len(name) + 30
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {HEIGHT}" role="img" '
        f'aria-label="{escape(title)}" font-family="sans-serif" font-size="12">'
        f'<rect width="100%" height="100%" fill="#fff"/>{"".join(parts)}</svg>'
    )
