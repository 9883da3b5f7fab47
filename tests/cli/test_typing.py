"""The command as people type it."""

import io
import os
import subprocess
import sys
from pathlib import Path

import pytest
import tifffile
from PIL import Image

from tests.cli.pictures import gain, pair, report, save, tree
from torch_hosvd.cli import app, main


@pytest.mark.parametrize("command", ["", *(command.name for command in app.registered_commands)])
def test_short_help(run, command):
    short = run(*command.split(), "-h")
    assert short == run(*command.split(), "--help")
    assert (short.code, short.out[:6]) == (0, "Usage:")


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("--preset FAST --device CPU --format TIF", "--preset fast --device cpu --format tif"),
        ("--method HOSVD --format .Png", "--method hosvd --format png"),
        ("--sigma 12,5 --strength 0,750", "--sigma 12.5 --strength 0.75"),
    ],
)
def test_any_case_and_a_decimal_comma(run, typed, meant):
    save("a.png", 1, 24)
    for folder, flags in (("typed", typed), ("meant", meant)):
        assert run("denoise", "a.png", "-o", folder, *flags.split()).code == 0
    assert tree("typed") == tree("meant")


def test_a_comma_that_may_mark_thousands_is_not_guessed_at(run):
    save("a.png")
    code, _, err = run("denoise", "a.png", "-o", "out", "--sigma", "2,570")
    assert (code, "2.570 or 2570" in err) == (2, True)


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("*.png", {"a.png", "[ab].png"}),
        ("?.*", {"a.png", "b.tif"}),
        ("[ab].png", {"[ab].png"}),
        ("trip [1]/*.png", {"c.png"}),
        ("**/c.png", {"c.png"}),
        ("~/a.png", {"a.png"}),
    ],
)
def test_a_pattern_stands_for_its_matches(run, monkeypatch, pattern, names):
    for name in ("a.png", "b.tif", "[ab].png", "trip [1]/c.png"):
        save(name, 1, 16)
    for home in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(home, os.getcwd())
    assert run("denoise", pattern, "-o", "out", "--preset", "fast").code == 0
    assert set(tree("out")) == names


def pipe(monkeypatch, data):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))


@pytest.mark.parametrize(
    ("source", "flags", "format"),
    [("-", "", "TIFF"), ("-", "--format png", "PNG"), ("a.tif", "", "TIFF")],
)
def test_standard_output_holds_only_the_image(
    tmp_path, monkeypatch, capsysbinary, source, flags, format
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    save("a.tif")
    assert main(["denoise", "a.tif", "-o", f"b.{format}", "--quiet"]) == 0
    pipe(monkeypatch, Path("a.tif").read_bytes())
    assert main(["denoise", source, "-o", "-", *flags.split()]) == 0
    out, err = capsysbinary.readouterr()
    assert out == Path(f"b.{format}").read_bytes()
    assert b"1 denoised" in err
    assert sorted(os.listdir()) == ["a.tif", f"b.{format}"]


def test_standard_input_is_called_a_dash(run, monkeypatch):
    save("a.png")
    pipe(monkeypatch, Path("a.png").read_bytes())
    assert run("denoise", "-", "-o", "b.tif", "--report", "report.jsonl").code == 0
    assert gain(Image.open("b.tif"), *pair()) > 3
    assert report()[0]["file"] == "-"
    pipe(monkeypatch, b"")
    assert run("estimate", "-") == (1, "", "error: -: It is empty.\n")


@pytest.mark.parametrize("suffix", ["jpg", "webp", "avif", "jxl"])
def test_quality_decides_the_size(run, suffix):
    save("a.png")
    for quality in (20, 90):
        assert run("denoise", "a.png", "-o", f"{quality}.{suffix}", "--quality", quality).code == 0
    assert os.path.getsize(f"20.{suffix}") < os.path.getsize(f"90.{suffix}")


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize(
    ("dtype", "top", "wrong", "right"),
    [
        ("uint8", 255, 0.06, 15),
        ("uint8", 255, 3900, 2),
        ("uint16", 65535, 15, 3900),
        ("float32", 1000, 0.06, 60),
        ("float32", 1, 15, 0.06),
    ],
)
def test_a_sigma_in_other_units_gets_one_warning(run, dtype, top, wrong, right):
    os.mkdir("in")
    for seed in (0, 1):
        noisy = pair(1, seed=seed, top=255, dtype="float64")[1] * top / 255
        tifffile.imwrite(f"in/{seed}.tif", noisy.astype(dtype))
    command = ["denoise", "in", "-o", "out", "--preset", "fast", "--overwrite", "-q", "--sigma"]
    code, _, err = run(*command, wrong)
    assert (code, err.count("warning: "), "units" in err) == (0, 1, True), err
    assert run(*command, right) == (0, "", "")


@pytest.mark.parametrize("command", ["evaluate", "demo"])
def test_noise_to_add_in_other_units_gets_a_warning(run, command):
    Image.fromarray(pair(1)[0]).save("a.png")
    assert "units" in run(command, "a.png", "--sigma", 0.1, "--preset", "fast").err


def test_mistakes_are_reported_before_torch_is_imported(run):
    save("in/a.png")
    mistakes = [
        "denoise gone.png -o out",
        "denoise *.jpg -o out",
        "denoise in -o in",
        "denoise in -o -",
        "denoise in -o out --format heic",
        "denoise in -o out --device gpu",
        "denoise in -o out --sigma ten",
        "denoise in -o out --weights gone",
        "denoise in -o out --report in/a.png",
        "estimate gone.png",
        "evaluate gone --sigma 5",
        "evaluate in --sigma 0",
        "demo gone.png",
        "demo in/a.png -o in/a.png",
        "train-gmm in -o in",
    ]
    code = f"""
import sys
from torch_hosvd.cli import main
for mistake in {mistakes}:
    assert main(mistake.split()) == 2, mistake
    assert "torch" not in sys.modules, mistake
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr.count("error: ")) == (0, len(mistakes)), done.stderr


def test_a_png_loads_only_what_it_needs(run):
    save("a.png")
    code = """
import sys
from torch_hosvd.cli import main
assert main("denoise a.png -o b.png --preset fast --device cpu --overwrite -q".split()) == 0
print(*sys.modules)
"""
    assert run("denoise", "a.png", "-o", "b.png", "--preset", "fast", "--device", "cpu").code == 0
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    needless = {"kornia", "numba.np.arraymath", "rich", "tifffile", "torch._dynamo", "torchvision"}
    assert not needless & set(done.stdout.split())
    assert gain(Image.open("b.png"), *pair()) > 3
