import numpy as np
import pytest
import torch
from PIL import Image

import torch_beltrami as tb
from tests.helpers import close

tv_tensors = pytest.importorskip("torchvision.tv_tensors")
v2 = pytest.importorskip("torchvision.transforms.v2")
smooth = tb.BeltramiDiffusion(5.0, learn=())


def test_images_and_videos_are_filtered_and_the_rest_passes_through():
    sample = {
        "image": tv_tensors.Image(torch.rand(3, 8, 9)),
        "video": tv_tensors.Video(torch.rand(2, 4, 3, 8, 9)),
        "mask": tv_tensors.Mask(torch.randint(3, (8, 9))),
        "boxes": tv_tensors.BoundingBoxes([[0, 0, 4, 4]], format="XYXY", canvas_size=(8, 9)),
        "labels": torch.rand(3, 2, 2),
        "name": "cat",
    }
    result = tb.transforms.Beltrami(5.0)(sample)
    assert all(type(result[key]) is type(value) for key, value in sample.items())
    assert all(result[key] is sample[key] for key in ("mask", "boxes", "labels", "name"))
    close(result["image"].data, smooth(sample["image"].data), 0)
    close(result["video"][1, 2], smooth(sample["video"][1, 2]), 0)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.uint16])
def test_integers_span_their_dtype(dtype):
    top = torch.iinfo(dtype).max
    image = (torch.rand(3, 8, 9) * top).to(dtype)
    expected = (smooth(image.float() / top) * top).round().clamp(0, top).to(dtype)
    close(tb.transforms.Beltrami(5.0)(image), expected, 0)


def test_a_pil_image_gives_a_pil_image():
    image, transform = torch.randint(256, (3, 8, 9), dtype=torch.uint8), tb.transforms.Beltrami()
    result = transform(Image.fromarray(image.permute(1, 2, 0).numpy()))
    np.testing.assert_array_equal(result, transform(image).permute(1, 2, 0))


@pytest.mark.parametrize("start", ["fork", pytest.param("spawn", marks=pytest.mark.full)])
def test_it_runs_in_the_workers_of_a_data_loader(start):
    images = list(torch.rand(2, 3, 150, 150))
    pipeline = v2.Compose([v2.CenterCrop(140), tb.transforms.Beltrami()])
    expected = [pipeline(image) for image in images]
    options = {"num_workers": 1, "multiprocessing_context": start, "timeout": 120}
    close(list(torch.utils.data.DataLoader(images, None, collate_fn=pipeline, **options)), expected)
