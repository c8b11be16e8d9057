"""Loading and showing photographs in the notebooks."""

import io

import torch
from IPython.display import Image, display
from matplotlib import pyplot as plt
from skimage import data
from torch import Tensor


def photograph(name: str) -> Tensor:
    return torch.from_numpy(getattr(data, name)()).permute(2, 0, 1) / 255


def show(panels: dict[str, Tensor], clean: Tensor | None = None) -> None:
    """Side by side, and with their PSNR if the clean image is given."""
    figure, axes = plt.subplots(1, len(panels), figsize=(2.4 * len(panels), 2.7), layout="tight")
    for axis, (title, image) in zip(axes, panels.items(), strict=True):
        image = image.detach().clamp(0, 1)
        if clean is not None:
            title += f", {-10 * (image - clean).square().mean().log10():.1f} dB"
        axis.imshow(image.permute(1, 2, 0))
        axis.set_title(title, fontsize=10)
        axis.axis("off")
    figure.savefig(file := io.BytesIO(), format="jpeg", pil_kwargs={"quality": 90})
    plt.close(figure)
    display(Image(file.getvalue(), format="jpeg"))
