"""Pairs as people have them: other gains, drift, holes, odd names, and more than fits in memory."""

import dataclasses
import json
import warnings

import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage
from skimage import data
from torch import nn

import torch_beltrami as tb
from tests.helpers import close, decibels, torchrun
from tests.layers.models import in_onnxruntime
from torch_beltrami._cli import main
from torch_beltrami._restore.units import Units
from torch_beltrami._training import examples, pairing, reader
from torch_beltrami._training.example import Example

PHOTOS = data.astronaut(), data.coffee(), data.chelsea(), data.immunohistochemistry()
*CLEAN, UNSEEN = (x[y : y + 80, 170:266].astype("f4") / 255 for y in (60, 160) for x in PHOTOS)
BALANCE = np.array([0.05, 0.1, 0.07], "f4")


def shot(x, sigma=0.08):
    return (x + np.random.default_rng(int(x.sum())).normal(0, sigma, x.shape)).astype("f4")


NOISY = [shot(x) for x in CLEAN]


def layer():
    return tb.BeltramiDiffusion(10.0, 0.05, steps=3, per_step=True)


def learn(*images, model=None, **options):
    """The result, and the text of all warnings."""
    options = {"steps": 30, "lr": 0.05, "batch_size": 4, "patch_size": 32} | options
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = tb.fit(model or layer(), *images, progress=False, **options)
    return result, " ".join(str(x.message) for x in caught)


def score(result, expose=lambda x: x, white=1):
    return decibels(tb.denoise(expose(shot(UNSEEN)), model=result.model) / white, UNSEEN)


@pytest.fixture(scope="module")
def tidy():
    result, said = learn(CLEAN, NOISY)
    assert not said and result.model.keeps_units
    return score(result)


def counts(x, gain):
    return (gain * x + 100).round().astype("u2")


EXPOSURES = {
    "white balance": lambda x: BALANCE * x + 0.3,
    "a gain of 4 %": lambda x: 1.04 * x,
    "counts": lambda x: counts(x, 200),
    "tiny units": lambda x: 1e-9 * x,
}


@pytest.mark.first_case
@pytest.mark.parametrize("name", EXPOSURES)
def test_another_exposure_costs_nothing_and_the_result_is_in_the_clean_units(name, tidy):
    result, said = learn(CLEAN, [EXPOSURES[name](x) for x in NOISY])
    assert not said and score(result, EXPOSURES[name]) > tidy - 0.3


@pytest.mark.full
def test_each_pair_may_have_a_gain_of_its_own(tidy):
    gains = np.array([0.8, 1.2, 1, 0.85, 1.15, 1.1, 0.9], "f4")
    result, _ = learn([g * x for g, x in zip(gains, CLEAN, strict=True)], NOISY)
    assert decibels(tb.denoise(shot(UNSEEN), model=result.model.model), UNSEEN) > tidy - 0.3


@pytest.mark.parametrize("shift", [(0.4, 0), (-4.6, 2.3), (3, -5), (1.5, -2.25, 0.5)])
def test_a_shift_is_found_to_a_fraction_of_a_pixel_and_undone(shift):
    field = np.random.default_rng(0).normal(size=[96 if len(shift) == 2 else 40] * len(shift))
    scene = ndimage.gaussian_filter(field, 2)
    scene, units = scene / (5 * scene.std()), (Units(0.0, 1.0),) * 2
    moved = ndimage.shift(scene, shift, mode="mirror")
    clean, exact, noisy = (torch.from_numpy(x)[None] for x in (scene, moved, shot(moved + 9)))
    assert pairing.find_shift(Example(noisy, exact, units)) is None
    assert np.abs(pairing.find_shift(Example(clean, noisy, units)) - shift).max() < 0.15
    close(*Example(clean, exact, units).shifted(np.array(shift)).stacked(), 0.02)


def test_drifted_pairs_are_aligned_with_a_warning_unless_that_is_turned_off(tidy):
    moved = [ndimage.shift(x, (i - 3.5, 2.3, 0), mode="mirror") for i, x in enumerate(CLEAN)]
    result, said = learn(moved, NOISY)
    assert "7 of 7" in said and "shifted" in said and score(result) > tidy - 0.3
    assert score(learn(moved, NOISY, align=False)[0]) < tidy - 1


MISTAKES = {
    "same order": lambda: learn(CLEAN, [NOISY[1], NOISY[0], *NOISY[2:]], steps=1),
    "same scene": lambda: learn(CLEAN[:3], NOISY[3:6], steps=1),
    "swapped": lambda: learn(pairs=list(zip(CLEAN, NOISY, strict=True)), steps=1),
    "sigma=25.5": lambda: learn([data.camera()], sigma=0.1, steps=1),
    "sigma=0.1": lambda: learn(CLEAN, sigma=25, steps=1),
    "lam=0.05": lambda: learn(CLEAN, NOISY, model=tb.BeltramiDiffusion(), steps=1),
}


@pytest.mark.parametrize("words", MISTAKES)
def test_a_mistake_is_named(words):
    assert words in MISTAKES[words]()[1]


SOUND = {
    "two shots": lambda: ([shot(x + 1) - 1 for x in CLEAN], NOISY),
    "heavy noise": lambda: (CLEAN, [shot(x, 0.5) for x in CLEAN]),
    "blurred": lambda: (CLEAN, [ndimage.gaussian_filter(x, (1.5, 1.5, 0)) for x in CLEAN]),
    "flat": lambda: (
        [0 * x + i / 9 for i, x in enumerate(CLEAN)],
        [shot(0 * UNSEEN + i / 9) for i in range(7)],
    ),
    "one scene": lambda: ([UNSEEN] * 3, [shot(UNSEEN + i) - i for i in range(3)]),
    "tiny": lambda: ([x[:5, :3] for x in CLEAN], [x[:5, :3] for x in NOISY]),
}


@pytest.mark.first_case
@pytest.mark.parametrize("name", SOUND)
def test_sound_pairs_get_no_warning(name):
    assert learn(*SOUND[name](), steps=1)[1] == ""


class Dataset(torch.utils.data.Dataset):
    def __len__(self):
        return len(CLEAN)

    def __getitem__(self, i):
        return tuple(torch.from_numpy(x[i]).permute(2, 0, 1) for x in (NOISY, CLEAN))


def in_files(folder, name, images):
    (folder / name.format("")).mkdir()
    paths = [folder / name.format("") / f"{name.format(i)}.tif" for i in range(len(images))]
    for path, image in zip(paths, images, strict=True):
        tifffile.imwrite(path, image, photometric="rgb")
    return paths


def mapped(path, images):
    np.save(path, np.stack(images))
    return np.load(path, mmap_mode="r")


KINDS = {
    "stack": lambda _: learn(np.stack(CLEAN), np.stack(NOISY)),
    "channels first": lambda _: learn(
        *(np.stack(x).transpose(3, 0, 1, 2) for x in (CLEAN, NOISY)), channel_axis=0
    ),
    "dataset": lambda _: learn(pairs=Dataset()),
    "generator": lambda _: learn(iter(CLEAN), iter(NOISY)),
    "paths": lambda folder: learn(in_files(folder, "a{}", CLEAN), in_files(folder, "b{}", NOISY)),
    "folders": lambda folder: learn(
        in_files(folder, "GT_{}_500ms", CLEAN)[0].parent,
        in_files(folder, "low_{}_5ms", NOISY)[0].parent,
    ),
    "memory map": lambda folder: learn(
        mapped(folder / "a.npy", CLEAN), mapped(folder / "b.npy", NOISY)
    ),
}


@pytest.mark.first_case
@pytest.mark.parametrize("kind", KINDS)
def test_the_same_images_in_any_container_teach_the_same(kind, tidy, tmp_path):
    result, said = KINDS[kind](tmp_path)
    assert not said and score(result) == pytest.approx(tidy, abs=1e-3)


@pytest.mark.full
def test_types_may_be_mixed_within_a_list(tidy):
    clean = [
        Image.fromarray((255 * x).round().astype("u1")) if i % 3 == 1 else x
        for i, x in enumerate(CLEAN)
    ]
    assert score(learn(clean, NOISY)[0]) == pytest.approx(tidy, abs=0.01)


@pytest.mark.first_case
@pytest.mark.parametrize("marker", [np.nan, -9999])
def test_missing_samples_teach_nothing(marker, tidy):
    clean, noisy = np.stack(CLEAN), np.stack(NOISY)
    clean[:, :30, :40], noisy[1::2, 50:], noisy[2, ::7, ::5] = marker, marker, marker
    result, said = learn(clean, noisy, missing=marker)
    assert not said and score(result) > tidy - 0.3 and result.psnr > result.noisy_psnr + 5


def test_patches_find_a_small_specimen(tidy):
    clean = [np.pad(x, ((300, 20), (10, 300), (0, 0)), constant_values=0.2) for x in CLEAN]
    assert score(learn(clean, [shot(x) for x in clean])[0]) > tidy - 0.3


@pytest.mark.full
def test_data_beyond_memory_are_read_about_once_an_update(tmp_path, monkeypatch, tidy):
    monkeypatch.setattr(examples, "BUDGET", 16 * 2 * UNSEEN.nbytes)
    reads, frame, kept, read = [], reader.Reader.frame, [], examples.Examples.__getitem__
    monkeypatch.setattr(reader.Reader, "frame", lambda *x: reads.append(1) or frame(*x))
    monkeypatch.setattr(
        examples.Examples, "__getitem__", lambda x, i: kept.append(len(x._kept)) or read(x, i)
    )
    result, _ = learn(
        mapped(tmp_path / "a.npy", CLEAN * 60), mapped(tmp_path / "b.npy", NOISY * 60)
    )
    assert max(kept) == 16 and len(reads) < 2 * (4 * 24 + 30 + 16) and score(result) > tidy - 0.3


def test_my_own_loss_is_what_is_minimised():
    def blurry(result, clean):
        return result.diff().square().mean()

    smooth, usual = (learn(CLEAN, NOISY, loss=x)[0].model for x in (blurry, None))
    assert tb.denoise(NOISY[0], model=smooth).std() < tb.denoise(NOISY[0], model=usual).std() - 1e-3
    with pytest.raises(ValueError, match="one number"):
        learn(CLEAN, NOISY, loss=nn.MSELoss(reduction="none"), validation=0)


def test_a_run_that_goes_wrong_leaves_its_best_state():
    good = learn(CLEAN, NOISY)[0]
    model = good.model.model
    state = {name: x.clone() for name, x in model.state_dict().items()}
    result, _ = learn(CLEAN, NOISY, model=model, lr=3.0, steps=3)
    close(model.state_dict(), state, 0)
    assert (result.kept_update, result.psnr) == (0, good.psnr)
    with pytest.raises(FloatingPointError):
        calls = iter([1, 1, 1, torch.nan])
        learn(CLEAN, NOISY, model=model, loss=lambda a, b: next(calls) * (a - b).abs().mean())
    close(model.state_dict(), state, 0)
    assert "model" not in json.loads(json.dumps(dataclasses.asdict(result)))


def test_one_unusual_validation_image_does_not_undo_a_good_run():
    """The first image is held out. It has no noise to speak of, so smoothing only harms it."""
    noisy = [CLEAN[0] + 0.02 * (NOISY[0] - CLEAN[0]), *NOISY[1:]]
    model = tb.BeltramiDiffusion(10.0, 0.05, dt=0.05, per_step=True)
    result, _ = learn(CLEAN, noisy, model=model)
    assert result.psnr < result.initial_psnr - 1
    assert result.kept_update is None and model.dt.mean() > 0.1


@pytest.fixture(scope="module")
def calibrated():
    return learn([counts(x, 3000) for x in CLEAN], [counts(BALANCE * x, 900) for x in NOISY])[
        0
    ].model


def test_a_calibrated_model_is_the_same_saved_exported_and_beside_a_lamp(calibrated, tmp_path):
    x = torch.from_numpy(counts(BALANCE * shot(UNSEEN), 900)).permute(2, 0, 1)[None]
    tb.save(calibrated, tmp_path / "model.pt")
    expected = calibrated(x)
    close(tb.load(tmp_path / "model.pt")(x), expected, 0)
    close(torch.export.export(calibrated, (x.float(),)).module()(x.float()), expected, 1e-5)
    lamp = torch.cat([x, torch.full_like(x, 60000)], -1)
    close(tb.denoise(lamp, model=calibrated)[..., :60].float(), expected[..., :60].round(), 1e-3)
    with pytest.raises(ValueError, match="calibrated for 3 channels"):
        calibrated(x[:, :1])


def test_a_result_that_the_inputs_type_cannot_hold_gets_a_wider_one(calibrated):
    narrow = counts(BALANCE * shot(UNSEEN), 900).astype("u1")
    narrow[:4, :5] = 0
    result = tb.denoise(narrow, model=calibrated, missing=0)
    assert result.dtype == "u2" and not result[:4, :5].any()
    assert decibels((result[8:] - 100.0) / 3000, UNSEEN[8:]) > 27


@pytest.mark.full
@pytest.mark.skipif(torch.__version__ < "2.9", reason="needs PyTorch's present exporters")
def test_a_calibrated_model_runs_in_onnxruntime(tmp_path):

    model, x = (
        tb.Calibrated(tb.BeltramiDiffusion(steps=1), 9, 20, [1, 2, 3], 5),
        20 * torch.rand(1, 3, 5, 7),
    )
    close(in_onnxruntime(model, x, x, tmp_path), model(x).detach(), 1e-4)


@pytest.fixture
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    in_files(tmp_path, "gt{}", [counts(x, 3000) for x in CLEAN])
    in_files(tmp_path, "low{}", [counts(x, 200) for x in NOISY])
    return "fit --clean gt --noisy low -o model.pt --steps 4".split()


@pytest.mark.first_case
@pytest.mark.parametrize("flag", ["--shared", "--steady", "--scheme=lod"])
def test_the_command_stores_the_calibration_beside_the_bare_model(flag, folders, capsys):
    assert main([*folders, flag]) == 0
    bare = tb.load("model.pt")
    own = bare.layer if flag == "--steady" else bare
    assert isinstance(bare, tb.RRE if flag == "--steady" else tb.BeltramiDiffusion)
    assert (own.per_step, own.scheme) == ((True, "lod") if "lod" in flag else (False, "douglas"))
    assert f"{own.beta.flatten()[0]:.3g}" in capsys.readouterr().out
    assert isinstance(tb.load("model.pt", calibrated=True), tb.Calibrated)
    assert main("denoise low/low1.tif -o out.tif --model model.pt".split()) == 0
    assert decibels((tifffile.imread("out.tif") - 100.0) / 3000, CLEAN[1]) > 27


def test_a_model_from_eight_bit_files_still_serves_sixteen_bit_ones(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    in_files(tmp_path, "gt{}", [(255 * x).astype("u1") for x in CLEAN])
    tifffile.imwrite("in.tif", (65535 * shot(UNSEEN).clip(0, 1)).astype("u2"), photometric="rgb")
    assert main("fit --clean gt -o model.pt --steps 4".split()) == 0
    assert main("denoise in.tif -o out.tif --model model.pt".split()) == 0
    assert decibels(tifffile.imread("out.tif") / 65535, UNSEEN) > 27


TWO_RANKS = """
import os, torch, torch_beltrami as tb
layer = tb.BeltramiDiffusion(10.0, 0.05, per_step=True)
for steps in (6, 12):  # The second call resumes.
    path = "run" + os.environ.get("WORLD_SIZE", "")
    tb.fit(layer, "gt", "low", steps=steps, batch_size=5, lr=0.05, checkpoint=path)
tb.save(layer, f"rank{os.environ.get('RANK', '')}.pt")
"""


@pytest.mark.slow
@pytest.mark.full
def test_two_ranks_learn_what_one_does_and_one_of_them_reports(folders, tmp_path):
    (tmp_path / "train.py").write_text(TWO_RANKS)
    torchrun("train.py")
    exec(TWO_RANKS, {})
    one, *two = (tb.load(f"rank{x}.pt").state_dict() for x in ("", 0, 1))
    close(two, [one, one], 1e-3)
    assert (one["log_dt"].abs() > 0.05).all()
    assert torchrun("-m", "torch_beltrami", *folders).count("Wrote") == 1
    assert main([*folders, "-o", "alone.pt"]) == 0
    close(tb.load("model.pt").state_dict(), tb.load("alone.pt").state_dict(), 1e-3)
