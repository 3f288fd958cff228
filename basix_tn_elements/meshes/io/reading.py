"""From a file to the reader of its format."""

import gzip
import re
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from basix_tn_elements.meshes.io import (
    abaqus,
    gmsh,
    med_exodus,
    tetgen_netgen,
    through_meshio,
    vtk,
    xdmf,
)
from basix_tn_elements.meshes.io.contents import Contents, UnreadableError, plain_text
from basix_tn_elements.meshes.io.signatures import suffix_of
from basix_tn_elements.support.memory import available_memory

_BY_PATH = {
    (".inp",): abaqus.read_abaqus,
    (".med",): med_exodus.read_med,
    (".e", ".exo", ".ex2", ".exii", ".g", ".gen"): med_exodus.read_exodus,
    (".node", ".ele", ".face"): tetgen_netgen.read_tetgen,
    (".xdmf", ".xmf"): xdmf.read_xdmf,
    (".vtk",): vtk.read_vtk,
    (".vtu",): vtk.read_vtu,
    (".pvtu",): vtk.read_pvtu,
}


def read_contents(file: Path, straighten: bool) -> Contents:
    """Return all that a file holds, or raise a ``ValueError`` that says why not."""
    try:
        return _read(file, straighten)
    except UnreadableError as error:
        raise ValueError(f"cannot be read: {error}; save or copy it again") from None
    except MemoryError:
        if 100 * file.stat().st_size > available_memory():
            raise
        raise ValueError("cannot be read: it gives a count that its size cannot hold") from None
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{file.name} needs {error.name}; run: pip install {error.name}", name=error.name
        ) from None
    except (ImportError, PermissionError, ValueError):
        raise
    except Exception as error:  # whatever a container's library, or a missing array, gives
        raise ValueError(
            f"cannot be read as a {file.suffix} file ({type(error).__name__}: {error})"
        ) from error


def _read(file: Path, straighten: bool) -> Contents:
    if file.stat().st_size == 0:
        raise UnreadableError("it is empty")
    suffix = suffix_of(file)
    if suffix in (".geo", ".step", ".stp", ".iges", ".igs", ".brep"):
        raise ValueError("it is a geometry; mesh it first, as with: gmsh FILE -3 -o mesh.msh")
    if suffix == ".gz":
        with (
            tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
            gzip.open(file) as stream,
        ):
            with (plain := Path(folder, file.name.removesuffix(".gz").removesuffix(".GZ"))).open(
                "wb"
            ) as copy:
                limit = available_memory()
                while piece := stream.read(2**24):
                    if copy.write(piece) and copy.tell() > limit:
                        raise ValueError("it unpacks to more than the free memory")
            return _read(plain, straighten)
    for suffixes, reader in _BY_PATH.items():
        if suffix in suffixes:
            return reader(file)
    if re.fullmatch(r"\.msh\d*", suffix):
        content = file.read_bytes()
        is_fluent = content[:1000].lstrip().startswith(b"(")
        return (
            through_meshio.read_with_meshio(file, "ansys") if is_fluent else gmsh.read_gmsh(content)
        )
    if suffix == ".vol":
        return tetgen_netgen.read_netgen(file.read_bytes(), straighten)
    if suffix == ".xml":
        return _read_dolfin(file)
    if suffix in (".bdf", ".nas", ".fem") and b"BEGIN BULK" not in (content := file.read_bytes()):
        # Gmsh writes the bulk data alone.
        return through_meshio.read_bytes_with_meshio(b"BEGIN BULK\n" + content, suffix, None)
    if suffix != file.suffix.lower():
        return through_meshio.read_bytes_with_meshio(file.read_bytes(), suffix, None)
    return through_meshio.read_with_meshio(file)


def _read_dolfin(file: Path) -> Contents:
    """meshio would take the files beside it, those for facets too, as values on cells."""
    content = plain_text(file.read_bytes())
    for count in re.findall(rb'<(?:vertices|cells) size="(\d+)"', content):
        if int(count) > len(content):
            raise UnreadableError(f"it gives the count {int(count)}, which its size cannot hold")
    contents = through_meshio.read_bytes_with_meshio(content, ".xml", "dolfin-xml")
    if (regions := file.with_name(f"{file.stem}_physical_region.xml")).is_file():
        tags = np.zeros(len(contents.blocks[0].nodes), dtype=np.int64)
        for entity in ElementTree.parse(regions).iter("entity"):
            tags[int(entity.attrib["index"])] = int(entity.attrib["value"])
        contents.tag(0, tags)
    if b"<value " in content or file.with_name(f"{file.stem}_facet_region.xml").is_file():
        contents.notes.append(
            "DOLFIN's markers of facets and domains are not read; convert the Gmsh file instead"
        )
    return contents
