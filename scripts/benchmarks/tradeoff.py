"""Quality against time, for the presets, the paper's method and the peers."""

import statistics
from functools import partial
from pathlib import Path

import torch

from benchmarks import peers
from benchmarks.protocol import (
    Method,
    add_noise,
    load_folder,
    mean_psnr,
    median_seconds,
    table,
    threads,
)
from torch_hosvd import HOSVD

TITLE = "Quality and speed at σ = 25"
PLOT = Path(__file__).resolve().parents[2] / "docs" / "tradeoff.png"
DNCNN, DNCNN_PUBLISHED = "DnCNN (published PSNR)", 30.44


def run(data: Path) -> str:
    grey, colour = load_folder(data / "set12"), load_folder(data / "kodak")
    barbara, kodak_03 = add_noise(grey[8], 25, 8), add_noise(colour[2], 25, 2)
    ours = [*peers.presets(), peers.ours("HOSVD2", HOSVD())]
    both, grey_only = (
        [*ours, peers.ffdnet(data / "peers"), peers.BM3D],
        [peers.SKIMAGE, peers.OPENCV],
    )

    calls = {m.name: partial(m.run, barbara, 25) for m in both + grey_only}
    seconds = median_seconds(calls | {DNCNN: partial(_dncnn_shape(), torch.rand(1, 1, 512, 512))})
    colour_seconds = median_seconds({m.name: partial(m.run, kodak_03, 25) for m in both})
    single, quality = _one_thread(ours, barbara, grey)
    quality |= {m.name: mean_psnr(m, grey, 25) for m in both + grey_only} | {DNCNN: DNCNN_PUBLISHED}
    kodak = {m.name: mean_psnr(m, colour, 25) for m in both}

    def speed(times: dict[str, float], name: str) -> list[str | float]:
        return [times[name], f"{times['bm3d'] / times[name]:.1f}×"] if name in times else ["", ""]

    main = table(
        ["", "Set12, dB", "grey, s", "against bm3d", "Kodak, dB", "colour, s", "against bm3d"],
        (
            [n, quality[n], *speed(seconds, n), kodak.get(n, ""), *speed(colour_seconds, n)]
            for n in seconds
        ),
    )
    alone = table(
        ["one thread", "Set12, dB", "grey, s", "gain from all threads"],
        (
            [n, quality[n], f"{s:.3f}", f"{s / seconds[n]:.2f}×" if n in seconds else ""]
            for n, s in single.items()
        ),
    )
    _plot(single | seconds, quality, [m.name for m in ours])
    missing = "" if len(single) > len(ours) else "\n\n`bm3dcpu` was not installed, and is left out."
    return (
        f"Times are for Set12's 09 (512×512, grey) and Kodak 03 (768×512, colour) on "
        f"{torch.get_num_threads()} threads. DnCNN's time is that of a network of its shape.\n\n"
        f"{main}\n\n`bm3dcpu` runs on one thread, and is given 1.4σ, which suits it best.\n\n"
        f"{alone}{missing}"
    )


def _one_thread(ours: list[Method], noisy, images) -> tuple[dict[str, float], dict[str, float]]:
    """Our times and those of ``bm3dcpu`` on one thread, and its PSNR."""
    settings = [(8, 9), (4, 12), (3, 19)] if peers.BM3DCPU_PYTHON.exists() else []
    runs = {
        f"bm3dcpu, step {s}, range {r}": partial(peers.bm3dcpu, step=s, radius=r)
        for s, r in settings
    }
    taken: dict[str, list[float]] = {name: [] for name in runs}
    calls = {m.name: partial(m.run, noisy, 25) for m in ours}
    calls |= {n: lambda n=n: taken[n].append(runs[n](noisy, 25)[1]) for n in runs}
    with threads(1):
        seconds = median_seconds(calls, rounds=5)
    seconds |= {name: statistics.median(times[1:]) for name, times in taken.items()}
    methods = [Method(n, lambda y, s, run=run: run(y, s)[0]) for n, run in runs.items()]
    return seconds, {m.name: mean_psnr(m, images, 25) for m in methods}


def _dncnn_shape() -> torch.nn.Module:
    widths = [1, *[64] * 16, 1]
    layers = [torch.nn.Conv2d(a, b, 3, padding=1) for a, b in zip(widths, widths[1:], strict=False)]  # noqa: RUF007
    network = torch.nn.Sequential(*(m for layer in layers for m in (layer, torch.nn.ReLU(True))))
    return network[:-1].requires_grad_(False).to(memory_format=torch.channels_last)


def _plot(seconds: dict[str, float], quality: dict[str, float], ours: list[str]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.4), layout="constrained")
    axes = figure.subplots()
    for line, colour in (ours[:3], "tab:red"), ([n for n in seconds if "bm3dcpu" in n], "grey"):
        axes.plot([seconds[n] for n in line], [quality[n] for n in line], color=colour, linewidth=1)
    for name in seconds:
        colour, point = "tab:red" if name in ours else "dimgrey", (seconds[name], quality[name])
        axes.plot(*point, "o", color=colour, markerfacecolor="white" if name == DNCNN else colour)
        above = name in (*ours, DNCNN, "bm3d")
        offset, align = ((0, 7), "center") if above else ((6, -10), "left")
        axes.annotate(name, point, offset, textcoords="offset points", ha=align, color=colour)
    axes.set(
        xscale="log",
        xlabel="seconds for 512×512 grey (bm3dcpu: one thread)",
        ylabel="Set12 PSNR at σ = 25, dB",
    )
    axes.margins(0.1)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.25)
    figure.savefig(PLOT, dpi=110)
