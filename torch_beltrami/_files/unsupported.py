"""Advice on images of the kinds that are not read."""

from pathlib import Path


def _load_with(kind: str, call: str) -> str:
    return f"{kind} is not read; in Python, pass its array: tb.denoise({call})"


_ADVICE = {
    ".dcm .dicom .ima": "DICOM is not read; convert it to NIfTI with dcm2niix",
    ".heic .heif .avif .jxl .gif": "it is not read; convert it to PNG or TIFF",
    ".dng .cr2 .cr3 .nef .arw .raf": "it is not read; develop it to a 16-bit TIFF",
    ".czi .nd2 .lif": "it is not read; convert it to OME-TIFF with Bio-Formats",
    ".fits .fit .fts .fits.gz .fits.fz": _load_with("FITS", "astropy.io.fits.getdata(path)"),
    ".mrc .mrcs .rec .mrc.gz": _load_with("MRC", "mrcfile.read(path), channel_axis=None"),
    ".exr": _load_with("EXR", 'OpenEXR.File(path).channels()["RGB"].pixels'),
    ".h5 .hdf5 .hdf .he5 .ims": _load_with("HDF5", "h5py.File(path)[name][:]"),
    ".zarr .zarr.zip": _load_with("Zarr", "zarr.open_array(path)[:]"),
    ".mp4 .m4v .mov .avi .mkv .webm .mpg .mpeg .wmv": _load_with(
        "video", "imageio.v3.imread(path)"
    ),
}
_DICOM_MARK = slice(128, 132)


def advice(path: Path) -> str | None:
    """None if the path is not known to be an image."""
    name = path.name.lower()
    try:
        with path.open("rb") as file:
            if file.read(_DICOM_MARK.stop)[_DICOM_MARK] == b"DICM":  # They often have no extension.
                name = ".dcm"
    except OSError:
        pass
    return next((text for ends, text in _ADVICE.items() if name.endswith((*ends.split(),))), None)
