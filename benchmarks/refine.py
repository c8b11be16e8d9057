"""`Refine` beside a dense CRF, PAMR and a guided filter, and `Propagate` beside a random walker.

The dense CRF is left out unless `pydensecrf2` is installed. All times are on one thread.
"""

import importlib.util
import math
import statistics
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import kornia
import numpy as np
import torch
from common import in_new_process, parser, race, table, timed
from masks import CAMVID, HEART_SPACING, Scene, dice, hearts, mean_iou, object_iou, photographs
from skimage.segmentation import random_walker
from torch import Tensor
from torch.nn import functional as F

import torch_beltrami as tb

MEMORY = """
import torch_beltrami as tb
torch.set_grad_enabled({gradients})
refine, image = tb.Refine(), torch.rand(1, 3, 512, 512)
logits = torch.randn(1, 300, 512, 512, requires_grad=True)
def run(logits, image):
    result = refine(logits, image)
    if {gradients}:
        torch.autograd.grad(result, logits, result.detach())
run(logits[:, :20, :64, :64], image[..., :64, :64])
open("/proc/self/clear_refs", "w").write("5")
before = peak()
run(logits, image)
print((peak() - before) / logits.nbytes)
"""


def dense_crf(
    logits: Tensor, image: Tensor, reach: float, levels: float, weight: float, smoothness: float
) -> Tensor:
    """Krähenbühl and Koltun (2011), with five iterations."""
    from pydensecrf import densecrf

    classes, height, width = logits.shape[1:]
    crf = densecrf.DenseCRF2D(width, height, classes)
    crf.setUnaryEnergy(-logits[0].log_softmax(0).flatten(1).numpy())
    crf.addPairwiseGaussian(3, smoothness)
    pixels = (255 * image[0]).round().byte().permute(1, 2, 0).contiguous().numpy()
    crf.addPairwiseBilateral(reach, levels, pixels, weight)
    return torch.from_numpy(np.array(crf.inference(5))).view_as(logits)


def pamr(logits: Tensor, image: Tensor, reach: float, softness: float, scale: float) -> Tensor:
    """Araslanov and Roth (2020): ten times, each pixel becomes a mean of 48 similar neighbours."""
    steps = [max(1, round(reach * x / 24)) for x in (1, 2, 4, 8, 12, 24)]
    offsets = [(d * i, d * j) for d in steps for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j]

    def neighbours(x: Tensor) -> list[Tensor]:
        wide, (h, w) = F.pad(x, [far := steps[-1]] * 4, mode="replicate"), x.shape[2:]
        return [wide[..., far + i : far + i + h, far + j : far + j + w] for i, j in offsets]

    around = torch.stack(neighbours(image))
    deviation = (around - around.mean(0)).square().mean(0).sqrt()
    weights = (-(around - image).abs() / (softness * deviation + 1e-8)).mean(2, True).softmax(0)
    q = (scale * logits).softmax(1)
    for _ in range(10):
        parts, q = neighbours(q), torch.zeros_like(q)
        for weight, part in zip(weights, parts, strict=True):
            q.addcmul_(weight, part)
    return q


def guided_filter(logits: Tensor, image: Tensor, reach: float, eps: float, scale: float) -> Tensor:
    q = (scale * logits).softmax(1)
    return kornia.filters.guided_blur(image, q, 2 * round(reach) + 1, eps, separable=True)


class Peer(NamedTuple):
    function: Callable[..., Tensor]
    settings: Sequence[Sequence[float]]
    """For each of the four sets, the best that `--only search` found."""


PEERS = {
    "Kornia's guided filter": Peer(
        guided_filter, [(22, 0.00036, 4), (22, 0.00018, 1), (11, 0.00025, 4), (8, 0.0005, 1)]
    ),
    "PAMR": Peer(pamr, [(24, 0.1, 4), (24, 0.1, 1), (8.6, 0.28, 8), (12, 0.05, 2)]),
    "Dense CRF": Peer(
        dense_crf, [(28, 9, 8, 3), (28, 6.4, 8, 3), (7.5, 2.5, 10, 1), (7.5, 10, 20, 1)]
    ),
}
if not importlib.util.find_spec("pydensecrf"):
    del PEERS["Dense CRF"]


def logits_of(given: Tensor) -> Tensor:
    """For the peers, a mask becomes probabilities of 0.8 for its class."""
    if given.is_floating_point():
        return given
    return math.log(4) * F.one_hot(given, 2).movedim(-1, 1).float().contiguous()


def by(function: Callable[..., Tensor], scenes: list[Scene], *setting: float) -> list[Tensor]:
    return [function(logits_of(s.given), s.image, *setting).max(1).indices for s in scenes]


def unchanged(scenes: list[Scene]) -> list[Tensor]:
    return [s.given.max(1).indices if s.given.is_floating_point() else s.given for s in scenes]


def ours(scenes: list[Scene], **options: object) -> list[Tensor]:
    refine = tb.Refine(**options)
    call = refine if scenes[0].given.is_floating_point() else refine.labels
    return unchanged([s._replace(given=call(s.given, s.image)) for s in scenes])


def scores(found: list[Tensor], scenes: list[Scene]) -> Tensor:
    return (mean_iou if scenes[0].truth.max() > 1 else object_iou)(found, scenes)


def row(name: str, results: list[list[Tensor]]) -> list[object]:
    found = list(map(scores, results, SETS))
    worst = min((found[i] - scores(unchanged(SETS[i]), SETS[i])).min().item() for i in (0, 1))
    return [name, *(x.mean().item() for x in found), worst]


def quality() -> Iterator[list[object]]:
    yield row("The input", list(map(unchanged, SETS)))
    for name, (function, settings) in PEERS.items():
        yield row(name, [by(function, s, *x) for s, x in zip(SETS, settings, strict=True)])
    yield row("`Refine(color=None)`", [ours(s, color=None) for s in SETS])
    yield row("`Refine`", list(map(ours, SETS)))


def search() -> Iterator[list[object]]:
    """On every third scene, each number is doubled or halved while that helps, then more finely."""
    for name in args.peers:
        for scenes, best in zip((x[::3] for x in SETS), PEERS[name].settings, strict=True):
            tried: dict[Sequence[float], float] = {}
            for factor in (2, 1.4):
                last = None
                while last != best:
                    last = best
                    for i, k in ((i, k) for i in range(len(best)) for k in (1, factor, 1 / factor)):
                        setting = (*best[:i], float(f"{best[i] * k:.2g}"), *best[i + 1 :])
                        if setting not in tried and 1 <= setting[0] <= 150:
                            found = by(PEERS[name].function, scenes, *setting)
                            tried[setting] = round(scores(found, scenes).mean().item(), 1)
                        best = max(tried, key=tried.get)
            yield [name, best, tried[best], len(tried)]


def resized(scene: Scene, factor: float) -> Scene:
    given, image = (
        F.interpolate(x, scale_factor=factor, mode="bilinear", antialias=True) for x in scene[:2]
    )
    truth = F.interpolate(scene.truth[None].float(), image.shape[2:], mode="nearest-exact")
    return Scene(given, image, truth[0].long())


VARIANTS: dict[str, Callable[[Scene], Scene]] = {
    "Logits × ¼": lambda s: s._replace(given=s.given / 4),
    "Logits × 4": lambda s: s._replace(given=s.given * 4),
    "Half the size": partial(resized, factor=0.5),
    "Twice the size": partial(resized, factor=2.0),
    "Transposed": lambda s: Scene(*(x.mT.contiguous() for x in s)),
    "Grey": lambda s: s._replace(image=s.image.mean(1, True)),
    "Noise of 0.1": lambda s: s._replace(image=s.image + 0.1 * torch.randn_like(s.image)),
    "Eight stops of exposure, linear": lambda s: s._replace(image=2 ** (8 * s.image)),
    "A blank picture": lambda s: s._replace(image=0 * s.image),
}


def variants() -> Iterator[list[object]]:
    torch.manual_seed(0)
    for name, change in VARIANTS.items():
        sets = [list(map(change, SETS[i])) for i in (0, 3)]
        yield [name, *(scores(f(s), s).mean().item() for s in sets for f in (unchanged, ours))]


def other_masks() -> Iterator[list[object]]:
    exact, volumes = [s._replace(given=s.truth) for s in SETS[0]], hearts(args.data)
    solid = ours(volumes, ndim=3, spacing=HEART_SPACING)
    for name, scenes, found, score in (
        ("Exact masks of ECSSD, IoU", exact, ours(exact), object_iou),
        ("The same with `radius=2`", exact, ours(exact, radius=2), object_iou),
        ("ACDC in cells of 8×8, Dice", volumes, solid, dice),
    ):
        before, after = score(unchanged(scenes), scenes), score(found, scenes)
        yield [name, before.mean().item(), after.mean().item(), (after - before).min().item()]


def walk(marks: Tensor, image: Tensor, beta: float) -> Tensor:
    classes, seeds = (marks + 1).remainder(5).unique(return_inverse=True)
    if len(classes) == 2:  # The random walker needs two classes, besides the unmarked pixels.
        return torch.full_like(marks, int(classes[1]) - 1)
    found = random_walker(image[0].numpy(), seeds.numpy(), beta, mode="bf")
    return classes[torch.from_numpy(found).long()] - 1


def spread(marks: Tensor, image: Tensor, beta: float) -> Tensor:
    planes = F.one_hot(marks, 5).movedim(-1, 0).float()
    return tb.Propagate(beta=beta, normalize=True)(planes[:4], 1 - planes[4:], image).argmax(0)


def scribbles() -> Iterator[list[object]]:
    volumes = hearts(args.data, "scribble")
    pairs = [list(zip(s.given[0], s.image[0].transpose(0, 1), strict=True)) for s in volumes]
    for name, function, betas in (
        ("Random walker", walk, (130, 400, 1200, 3600, 10800)),
        ("`Propagate`", spread, (15, 30, 62, 125, 250)),
    ):
        function(*pairs[0][0], 100)
        for beta in betas:
            runs = [[timed(partial(function, *x, beta)) for x in slices] for slices in pairs]
            found = dice([torch.stack([x for x, _ in run])[None] for run in runs], volumes)
            seconds = statistics.median(t for run in runs for _, t in run)
            yield [name, beta, found.mean().item(), found.min().item(), 1e3 * seconds]


def times() -> Iterator[list[object]]:
    for i in (0, 2):
        scenes, refine = SETS[i][:5], tb.Refine()
        runners = {
            name: lambda f=f, x=x[i], scenes=scenes: [f(*s[:2], *x) for s in scenes]
            for name, (f, x) in (PEERS | {"ours": (refine, [()] * 4)}).items()
        }
        found = [x / len(scenes) for x in race(runners, 8).values()]
        yield [scenes[0].given.shape[1], *found, f"{found[-1] / found[-2]:.2f}"]


def memory() -> Iterator[list[object]]:
    yield [in_new_process(MEMORY.format(gradients=x))[0] for x in (False, True)]


NAMES = ["ECSSD, soft", "ECSSD, blocky", "CamVid, DINOv2", "CamVid, ResNet-18"]
TABLES = {
    "quality": (["IoU", *NAMES, "Worst picture's change"], quality),
    "variants": (["IoU", NAMES[0], "Refined", NAMES[3], "Refined"], variants),
    "masks": (["Labels", "As given", "Refined", "Worst change"], other_masks),
    "scribbles": (["Scribbles", "β", "Dice", "Worst volume", "ms a slice"], scribbles),
    "times": (["Classes", *PEERS, "`Refine`", "÷ the last peer"], times),
    "memory": (["300 classes, peak ÷ logits", "With the backward pass"], memory),
    "search": (["Peer", "Setting", "IoU", "Settings tried"], search),
}
options = parser(__doc__, data=True)
options.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES)[:-1])
options.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS), help="to search")
args = options.parse_args()
torch.set_num_threads(1)
torch.set_grad_enabled(False)
SETS = [photographs(args.data, "ecssd50", "dino", x) for x in ("bilinear", "nearest-exact")]
SETS += [photographs(args.data, "camvid26", x) for x in CAMVID]
for header, rows in map(TABLES.get, args.only):
    table(header, rows(), ".1f")
