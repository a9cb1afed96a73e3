"""Reading a VTK file with VTK's own readers, for output and for meshes."""

import json
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
from numpy.typing import NDArray

from fractile_server.readers.variables import FileError

_XML = (".vtu", ".vtp", ".vti", ".vtr", ".vts", ".pvtu", ".pvtp", ".pvti", ".pvtr", ".pvts", ".vtm")
SERIES = (".pvd", ".series")
SUFFIXES = (".vtk", *_XML, *SERIES)
VALID_MASK = "vtkValidPointMask"  # 0 where a probe or a resampling fell outside the mesh


def list_series(path: Path) -> list[tuple[float, list[Path]]]:
    """Each time that a .pvd or .series file lists, with the files of its parts."""
    if path.suffix.lower() == ".pvd":
        entries = ElementTree.parse(path).iter("DataSet")
        listed = [(float(entry.get("timestep") or 0), entry.attrib["file"]) for entry in entries]
    else:
        listed = [(float(entry["time"]), entry["name"]) for entry in json.loads(path.read_bytes())["files"]]
    if not listed:
        raise FileError("lists no files")
    parts: dict[float, list[Path]] = {}
    for time, name in listed:
        if not (path.parent / name).is_file():
            raise FileError(f"lists {name}, which does not exist")
        parts.setdefault(time, []).append(path.parent / name)
    return list(parts.items())


def read_dataset(paths: Sequence[Path]) -> Any:
    """One vtkDataSet. Parts, blocks and pieces follow each other in it, and ghost cells are left out.

    Blocks of lower dimension, such as the boundary patches of a volume, are left out too.
    """
    blocks = [block for path in paths for block in _leaves(_read(path)) if block.GetNumberOfPoints()]
    if not blocks:
        raise FileError("has no points")
    dataset = blocks[0]
    if len(blocks) > 1:
        top = max(block.GetMaxSpatialDimension() for block in blocks)
        dataset = unstructured([block for block in blocks if block.GetMaxSpatialDimension() == top])
        dataset.GetFieldData().PassData(blocks[0].GetFieldData())
    if hasattr(dataset, "RemoveGhostCells") and dataset.HasAnyGhostCells():
        dataset.RemoveGhostCells()
    return dataset


def unstructured(datasets: Sequence[Any]) -> Any:
    """A vtkUnstructuredGrid with the points and cells of each dataset in turn."""
    from vtkmodules.vtkFiltersCore import vtkAppendFilter

    if len(datasets) == 1 and datasets[0].IsA("vtkUnstructuredGrid"):
        return datasets[0]
    joined = vtkAppendFilter()
    joined.SetOutputPointsPrecision(joined.DOUBLE_PRECISION)
    for dataset in datasets:
        joined.AddInputData(dataset)
    joined.Update()
    return joined.GetOutput()


def to_numpy(array: Any) -> NDArray[Any]:
    """A copy, which outlives the dataset."""
    from vtkmodules.util.numpy_support import vtk_to_numpy

    return np.array(vtk_to_numpy(array))


def _read(path: Path) -> Any:
    from vtkmodules.vtkCommonCore import vtkLogger, vtkOutputWindow, vtkStringOutputWindow

    reader = _legacy_reader(path) if path.suffix.lower() not in _XML else _xml_reader(path)
    reader.SetFileName(str(path))
    # VTK's readers do not raise. They print a message, and return what they have.
    messages, window = vtkStringOutputWindow(), vtkOutputWindow.GetInstance()
    verbosity = vtkLogger.GetCurrentVerbosityCutoff()
    vtkOutputWindow.SetInstance(messages)
    vtkLogger.SetStderrVerbosity(vtkLogger.VERBOSITY_OFF)
    try:
        reader.Update()
    finally:
        vtkOutputWindow.SetInstance(window)
        vtkLogger.SetStderrVerbosity(verbosity)
    for message in (messages.GetOutput() or "").split("\n\n"):
        if re.search("error|unexpected|premature", message, re.IGNORECASE):
            raise ValueError(re.sub(r"^.*\n(\w+ \(0x\w+\): )?", "", message.strip(), count=1))
    return reader.GetOutputDataObject(0)


def _xml_reader(path: Path) -> Any:
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    if b"</VTKFile>" not in _tail(path):
        raise FileError(f"is cut short: there is no </VTKFile> at the end of {path.name}")
    if path.suffix.lower() == ".vtm":  # the reader passes over a block whose file is missing
        for name in filter(None, (entry.get("file") for entry in ElementTree.parse(path).iter("DataSet"))):
            if not (path.parent / name).is_file():
                raise FileError(f"lists {name}, which does not exist")
    return vtkXMLGenericDataObjectReader()


def _legacy_reader(path: Path) -> Any:
    from vtkmodules.vtkIOLegacy import vtkDataSetReader

    with path.open("rb") as file:
        is_text = file.read(1024).split(b"\n")[2:3] in ([b"ASCII"], [b"ASCII\r"])
    last = _tail(path).split()[-12:]
    # The file has no mark of its end. One that stops within a number shows it by that number's length.
    if is_text and not _tail(path)[-1:].isspace() and len(last[-1]) < min(map(len, last[:-1])):
        raise FileError("is cut short within its last number")
    reader = vtkDataSetReader()
    for kind in "Scalars", "Vectors", "Normals", "Tensors", "Fields":
        getattr(reader, f"ReadAll{kind}On")()
    return reader


def _tail(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - 1024, 0))
        return file.read()


def _leaves(data: Any) -> list[Any]:
    if data is None:
        return []
    if not data.IsA("vtkCompositeDataSet"):
        return [data]
    found, blocks = [], data.NewIterator()
    blocks.InitTraversal()
    while not blocks.IsDoneWithTraversal():
        found.append(blocks.GetCurrentDataObject())
        blocks.GoToNextItem()
    return found
