"""Where a layer pays in a network, beside rivals that get the same data and updates.

Each figure is the mean of three seeds, with the least and the greatest. The ResNet-18 is frozen. It
needs `timm`, which downloads its weights from Hugging Face.
"""

import copy
from collections.abc import Callable, Iterator
from functools import cache, partial

import numpy as np
import timm
import torch
from common import load, parser, table
from features import CLASSES, DEVIATION, MEAN, mean_iou, probe
from rivals import Depthwise, Gaussian, Residual, TotalVariation, resized
from torch import Tensor, nn
from torch.nn import functional as F

import torch_beltrami as tb

Runs = Iterator[tuple[str, Callable[[], float]]]
"""For each method, a run that trains it and gives its score."""


def train(model: nn.Module, loss: Callable[[], Tensor]) -> None:
    """Adam, decaying to zero. Logarithms and gates learn faster, and a fitted head more slowly."""
    rates = {"log_": 0.05, "gate": 0.05, "head": 0.0003, "": 0.003}
    groups = [
        {"params": [x], "lr": next(rate for word, rate in rates.items() if word in name)}
        for name, x in model.named_parameters()
    ]
    optimiser = torch.optim.Adam(groups)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, args.updates)
    with torch.enable_grad():
        for _ in range(args.updates):
            optimiser.zero_grad()
            loss().backward()
            optimiser.step()
            schedule.step()


class Gated(nn.Module):
    def __init__(self, layer: nn.Module) -> None:
        super().__init__()
        self.layer, self.gate = layer, nn.Parameter(torch.zeros(1))

    def forward(self, x: Tensor) -> Tensor:
        return x.lerp(self.layer(x), self.gate)


@cache
def resnet() -> nn.Module:
    return timm.create_model("resnet18.a1_in1k", True, features_only=True, out_indices=[3]).eval()


def features(images: Tensor, model: nn.Module | None = None) -> Tensor:
    return torch.cat([(model or resnet())((x - MEAN) / DEVIATION)[0] for x in images.split(4)])


@cache
def camvid(name: str) -> tuple[Tensor, Tensor, Tensor]:
    """The pictures, their features and their labels."""
    folders = (args.data / name / "rgb", "RGB"), (args.data / name / "labels", "L")
    images, labels = (torch.cat(load(*x))[..., :352, :480] for x in folders)
    return images, features(images), labels[:, 0].mul(255).round().long()


@cache
def halved(name: str) -> tuple[Tensor, Tensor]:
    images, _, labels = camvid(name)
    return F.avg_pool2d(images, 2), labels[:, ::2, ::2]


def segmentation(model: nn.Module, predict: Callable[[str, Tensor], Tensor]) -> float:
    """`predict` gives the logits for some scenes of a set, at half the pictures' size."""

    def loss() -> Tensor:
        some = torch.randint(len(labels := halved("camvid41")[1]), (2,))
        return F.cross_entropy(predict("camvid41", some), labels[some], ignore_index=CLASSES)

    train(model, loss)
    labels = halved("camvid26")[1]
    found = [predict("camvid26", x).max(1).indices for x in torch.arange(len(labels)).split(2)]
    return mean_iou(torch.cat(found), labels)


def around_a_head() -> Runs:
    """Each run goes on from one linear probe, and trains it along with the layer."""
    fitted, basis = head(), torch.eye(256)[..., None, None]
    bias = fitted(0 * basis[:1]).flatten()
    start = {"weight": (fitted(basis) - bias[:, None, None]).transpose(0, 1), "bias": bias}

    def run(before: Callable = nn.Identity, after: Callable | None = None, **how: bool) -> float:
        model = nn.ModuleDict({"before": before(), "head": nn.Conv2d(256, CLASSES, 1)})
        model["head"].load_state_dict(start)
        model.update({"after": after()} if after else {})

        def predict(name: str, some: Tensor) -> Tensor:
            logits, images = model.head(model.before(camvid(name)[1][some])), halved(name)[0][some]
            logits = logits if how.get("coarse") else resized(logits, images)
            if how.get("late") and torch.is_grad_enabled():
                return logits
            if how.get("guided"):
                return model.after(logits, guide=images)
            return model.after(logits, images) if after else logits

        return segmentation(model, predict)

    layer = partial(tb.BeltramiDiffusion, steps=2, normalize=True)
    yield "The head alone", run
    yield "On its features: depthwise 7×7", partial(run, partial(Depthwise, 256))
    yield "On its features: `BeltramiDiffusion`", partial(run, layer)
    yield "The same, starting as the identity", partial(run, lambda: Gated(layer()))
    yield "On its logits: depthwise 7×7", partial(run, after=partial(Depthwise, CLASSES))
    yield "On its logits: a guided CNN", partial(run, after=partial(Residual, CLASSES, 3))
    yield "On its logits: guided `BeltramiDiffusion`", partial(run, after=layer, guided=True)
    yield "On its logits: `FeatureUpsample`", partial(run, after=tb.FeatureUpsample, coarse=True)
    yield "On its logits: `Refine`", partial(run, after=tb.Refine)
    yield "The same, but only after the training", partial(run, after=tb.Refine, late=True)


@cache
def head() -> Callable[[Tensor], Tensor]:
    return probe(*camvid("camvid41")[1:])


def probed(classify: Callable[[Tensor], Tensor], found: Tensor) -> float:
    labels = halved("camvid26")[1]
    return mean_iou(resized(classify(found), labels).max(1).indices, labels)


def in_a_backbone() -> Runs:
    """Nothing is trained, so the seeds agree."""

    def run(layer: nn.Module) -> float:
        (model := copy.deepcopy(resnet())).maxpool = nn.Sequential(layer, resnet().maxpool)
        return probed(head(), features(camvid("camvid26")[0], model))

    layer = tb.BeltramiDiffusion(steps=2, normalize=True)
    yield "The network as it is", cache(partial(run, nn.Identity()))
    yield "An untrained layer after its stem", cache(partial(run, layer))
    yield "The same, starting as the identity", cache(partial(run, Gated(layer)))


def on_noisy_pictures() -> Runs:
    """The filter learns to remove noise of 0.1, and the head is then fitted to its results."""

    def run(make: Callable[[], nn.Module]) -> float:
        (clean, _, labels), model = camvid("camvid41"), make()

        def loss() -> Tensor:
            top, left = torch.randint(288, (2,))
            patches = clean[torch.randint(len(clean), (8,)), :, top : top + 64, left : left + 64]
            return F.mse_loss(model(patches + 0.1 * torch.randn_like(patches)), patches).log()

        def seen(images: Tensor) -> Tensor:
            return torch.cat(
                [features(model(x + 0.1 * torch.randn_like(x))) for x in images.split(4)]
            )

        if list(model.parameters()):
            train(model, loss)
        return probed(probe(seen(clean), labels), seen(camvid("camvid26")[0]))

    yield "No filter", partial(run, nn.Identity)
    yield "A Gaussian blur", partial(run, partial(Gaussian, 1))
    yield "A CNN", partial(run, partial(Residual, 3))
    yield "`BeltramiDiffusion`", partial(run, partial(tb.BeltramiDiffusion, 10.0, 0.1))
    yield "`AdaptiveBeltrami`", partial(run, tb.AdaptiveBeltrami)


def clicks() -> Runs:
    """Sixty random pixels give their class. They are spread, and a small guided CNN follows."""

    def run(make: Callable[[], nn.Module]) -> float:
        spread, network = model = nn.ModuleList([make(), Residual(CLASSES, 3)])

        def predict(name: str, some: Tensor) -> Tensor:
            images, labels = (x[some] for x in halved(name))
            chosen = torch.rand(labels.shape).flatten(1).topk(60).indices
            known = torch.zeros(labels.shape).flatten(1).scatter(1, chosen, 1).view_as(labels)
            classes = F.one_hot(labels, CLASSES + 1).movedim(-1, 1)[:, :CLASSES] * known[:, None]
            if isinstance(spread, Gaussian):
                shares = F.normalize(spread(classes) + 1e-12, 1, eps=1e-30)
            else:
                shares = spread(classes, classes.sum(1, True), images)
            return network((shares.clamp(min=0) + 0.01).log(), images)

        return segmentation(model, predict)

    yield "Gaussian spreading", partial(run, partial(Gaussian, 10))
    yield "`Propagate`", partial(run, partial(tb.Propagate, normalize=True))


def fourier() -> Runs:
    """Grey photographs with a smooth phase, from 30 % of the rows of their Fourier transform."""
    pictures = torch.cat([x[..., 100:196, 100:196] for x in load(args.data / "bsds400", "L")])
    fixed = torch.Generator().manual_seed(0)
    phases = resized(2 * torch.randn(len(pictures), 1, 3, 3, generator=fixed), pictures)
    scenes = torch.polar(pictures, phases)[:, 0]
    weights = 1 / (torch.fft.fftfreq(96).abs() + 0.01) ** 2
    rows = torch.zeros(96, 1).index_fill(0, weights.multinomial(29, generator=fixed), 1)

    def run(make: Callable[[], nn.Module] | None) -> float:
        priors = nn.ModuleList([make() for _ in range(10)] if make else [])

        def errors(truth: Tensor) -> Tensor:
            data = rows * (torch.fft.fft2(truth, norm="ortho") + 0.01 * torch.randn_like(truth))
            x = torch.fft.ifft2(data, norm="ortho")
            for prior in priors:
                x = torch.complex(*prior(torch.stack([x.real, x.imag], 1)).unbind(1))
                x = x + torch.fft.ifft2(data - rows * torch.fft.fft2(x, norm="ortho"), norm="ortho")
            return 10 * (x - truth).abs().square().mean((1, 2)).log10()

        if make:
            train(priors, lambda: errors(scenes[torch.randint(360, (4,))]).mean())
        return -errors(scenes[360:]).mean().item()

    yield "Zero filling", partial(run, None)
    yield "Total variation, 20 parameters", partial(run, partial(TotalVariation, 0.03, 5))
    yield "A CNN, 29,000 parameters", partial(run, partial(Residual, 2))
    layer = partial(tb.BeltramiDiffusion, 30.0, steps=1, learn=("beta", "dt"))
    yield "`BeltramiDiffusion`, 20 parameters", partial(run, layer)


def displacements() -> Runs:
    """In a brain, three tissues slide against each other. The field has white noise of 0.5."""
    brain = torch.from_numpy(np.load(args.data / "brainweb.npz")["t1"]).float()
    halves = (brain / brain.max()).chunk(2)

    def sample(half: Tensor) -> tuple[Tensor, Tensor]:
        corner = (int(torch.randint(n // 5, n - n // 5 - 23, ())) for n in half.shape)
        guide = half[tuple(slice(x, x + 24) for x in corner)][None, None].contiguous()
        smooth = F.interpolate(torch.randn(1, 3, 2, 2, 2), (24, 24, 24), mode="trilinear")
        slides = 0.3 * torch.randn(3, 3)[torch.bucketize(guide[:, 0], torch.tensor([0.3, 0.6]))]
        return smooth + slides.movedim(-1, 1), guide + 0.02 * torch.randn_like(guide)

    def run(make: Callable[[], nn.Module] | None, guided: bool = False) -> float:
        model = make() if make else nn.Identity()

        def error(half: Tensor) -> Tensor:
            field, guide = sample(half)
            noisy = field + 0.5 * torch.randn_like(field)
            return (model(noisy, **{"guide": guide} if guided else {}) - field).norm(dim=1).mean()

        if make:
            train(model, lambda: error(halves[0]))
        return torch.stack([error(halves[1]) for _ in range(60)]).mean().item()

    layer = partial(tb.BeltramiDiffusion, 5.0, 0.05, ndim=3)
    yield "The noisy field", partial(run, None)
    yield "A Gaussian blur", partial(run, partial(Gaussian, 1.5))
    yield "Total variation", partial(run, partial(TotalVariation, 0.5, 20))
    yield "`BeltramiDiffusion`", partial(run, layer)
    yield "Guided `BeltramiDiffusion`", partial(run, layer, guided=True)


def rows(runs: Runs) -> Iterator[list[object]]:
    for name, run in runs:
        scores = [(torch.manual_seed(seed), run())[1] for seed in range(3)]
        yield [name, float(np.mean(scores)), min(scores), max(scores)]


TASKS = around_a_head, in_a_backbone, on_noisy_pictures, clicks, fourier, displacements
options = parser(__doc__, data=True)
options.add_argument("--only", nargs="+", choices=[x.__name__ for x in TASKS])
options.add_argument("--updates", type=int, default=300)
args = options.parse_args()
torch.set_grad_enabled(False)
for task in (x for x in TASKS if not args.only or x.__name__ in args.only):
    table([task.__name__, "Mean", "Least", "Greatest"], rows(task()), ".3f")
