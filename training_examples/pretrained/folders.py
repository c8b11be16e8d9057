"""The photographs that the shipped networks are trained on."""

from pathlib import Path

from PIL import Image
from skimage import data


def pictures(folder: Path | None) -> list[Image.Image]:
    """The JPEG and PNG files of a folder or, without one, four photographs from scikit-image."""
    if folder is None:
        arrays = [data.chelsea(), data.coffee(), data.rocket(), data.astronaut()]
        return [Image.fromarray(x) for x in arrays]
    paths = [path for path in sorted(folder.iterdir()) if path.suffix.lower() in (".jpg", ".png")]
    return [Image.open(path).convert("RGB") for path in paths]
