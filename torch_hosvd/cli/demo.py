"""``torch-hosvd demo``."""

from pathlib import Path
from typing import Annotated

import typer

from torch_hosvd.cli import options
from torch_hosvd.cli.terminal import complain, notices, say
from torch_hosvd.folders.jobs import check_spares
from torch_hosvd.io import formats


def command(
    file: Annotated[
        Path | None, typer.Argument(metavar="FILE", help="A noisy image; by default a sample.")
    ] = None,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The before/after picture.")
    ] = Path("demo.png"),
    sigma: Annotated[
        float | None,
        options.amount("Add this much noise first, for a PSNR: 25 to the sample, none to FILE."),
    ] = None,
    preset: options.Preset = options.BALANCED,
    method: options.Method = options.LEARNED,
    device: options.Device = "auto",
) -> None:
    """Denoise one photograph, and show it before and after."""
    with options.usage():
        formats.by_name(output.suffix[1:])
        if file and not file.exists():
            raise ValueError(f"{file} does not exist.")
        check_spares(output, [file] if file else [], "--output")

    from torch_hosvd import samples
    from torch_hosvd.evaluation import scoring
    from torch_hosvd.evaluation.montage import panel, shown, write_montage
    from torch_hosvd.folders import units
    from torch_hosvd.folders.method import Method
    from torch_hosvd.folders.ranks import choose_device
    from torch_hosvd.io import read_image

    sigma = 25.0 if file is None and sigma is None else sigma or None
    source = file or samples.FOLDER / "chelsea.png"
    with options.usage():
        torch_device = choose_device(device)
    if (image := read_image(source)).cfa:
        raise ValueError(f"{source} is a mosaic, which the demo cannot show. Use denoise on it.")
    if image.pages[0].is_complex():
        raise ValueError(f"{source} is complex, which the demo cannot show. Use denoise on it.")
    original = shown(image)
    if sigma and (warning := units.scale_warning(sigma, original)):
        complain(warning, "warning")
    noisy = scoring.add_noise(original, sigma, seed=0)[0] if sigma else original
    channels, height, width = original.shape
    say(
        f"{source.name}: {width}×{height}, {'grey' if channels == 1 else 'colour'}, on {torch_device}"
    )
    denoiser = Method.of(method, preset, torch_device)
    with notices():
        say(f"First call: {scoring.warm_up(denoiser, channels):.2f} s")
    result, report, seconds = scoring.timed(denoiser, noisy, sigma)
    say(f"Denoising: {seconds:.2f} s")
    limits = scoring.value_range(original)
    before, after = f"before: sigma {report.sigma:.3g}", f"after: {method}"
    if sigma:
        noisy_score, result_score = (
            scoring.score(x, original, limits, t) for x, t in ((noisy, None), (result, seconds))
        )
        old, new = f"{noisy_score.psnr:.2f} dB", f"{result_score.psnr:.2f} dB"
        say(f"PSNR: {old} before, {new} after (noise of sigma {sigma:g})")
        before, after = f"{before}, {old}", f"{after}, {new}"
    else:
        say(f"Found {report}. There is no PSNR without a clean original: see --sigma.")
    write_montage(output, [[panel(before, noisy, *limits), panel(after, result, *limits)]])
    say(f"Wrote {output}")
