"""How the files of each format begin, which says more than a suffix does."""

import re
from pathlib import Path

from basix_tn_elements.meshes.io.contents import CONVERT

# Each format that we read, by its usual suffix.
_READ = {
    ".gz": rb"\x1f\x8b",
    ".msh": rb"\s*\$(MeshFormat|NOD|Comments)\b",
    ".vtk": rb"\s*# *vtk DataFile",
    ".vtu": rb"""\s*<.*?\bVTKFile[^>]*type\s*=\s*["']UnstructuredGrid""",
    ".pvtu": rb"""\s*<.*?\bVTKFile[^>]*type\s*=\s*["']PUnstructuredGrid""",
    ".xdmf": rb"\s*(<.*?)?<Xdmf\b",
    ".xml": rb"\s*(<.*?)?<dolfin\b",
    ".vol": rb"(\s*#[^\n]*\n)*\s*mesh3d\b",
    ".mesh": rb"(\s*#[^\n]*\n)*\s*MeshVersionFormatted\b",
    ".su2": rb"(\s*%[^\n]*\n)*\s*NDIME\s*=",
    ".inp": rb"(\s*\*\*[^\n]*\n)*\s*(?i:\*(heading|node|part|preprint))\b",
    ".exo": rb"CDF[\x01\x02\x05]",
}
_SAVE = "save the mesh as Gmsh's .msh or as an unstructured .vtu"
_REFUSED = {
    rb"MFEM ": f"in MFEM's own format, which is not read; in MFEM, {_SAVE} with Mesh::PrintVTU",
    rb"version https://git-lfs": "a pointer of Git LFS, and not the mesh; run: git lfs pull",
    rb"\s*(?i:<!doctype html|<html)": "a web page, and not the mesh; download the raw file",
    rb"PK\x03\x04": "a zip archive; unpack it first",
    rb"\s*<.*?\bVTKFile[^>]*type\s*=\s*.(P?(Poly|Image|Rectilinear|Structured)|vtk|Coll)": "a "
    "VTK file that is no unstructured grid; in ParaView, apply "
    "Merge Blocks or Tetrahedralize, and save it as .vtu",
    rb"\s*ISO-10303": "a geometry; mesh it first, as with: gmsh FILE -3 -o mesh.msh",
    rb"\s*/\*.*?\bFoamFile\b": "in OpenFOAM's format, which is not read; convert it with foamToVTK",
    rb"\s*CONTROL INFO": f"in Gambit's neutral format, which is not read; {CONVERT}",
    rb"\s*-1\s*\n\s*\d+\s*\n": f"in the universal format of I-DEAS, which is not read; {CONVERT}",
    rb"\s*# *Created by COMSOL": "in COMSOL's own format, which is not read; export it as Nastran",
}


def suffix_of(file: Path) -> str:
    """Return the suffix that a file's first bytes call for, or else its own."""
    with file.open("rb") as stream:
        head = stream.read(4096).removeprefix(b"\xef\xbb\xbf")
    for suffix, start in _READ.items():
        if re.match(start, head, re.DOTALL):
            return suffix
    for start, cause in _REFUSED.items():
        if re.match(start, head, re.DOTALL):
            raise ValueError(f"it is {cause}")
    suffix = file.suffix.lower()
    if suffix == ".msh" and re.match(rb"\s*\d+ +\d+ +\d+\s*\n", head):
        raise ValueError(f"it is in FreeFEM's format, and not in Gmsh's; {_SAVE}, or as .mesh")
    # Some editors save text as UTF-16, whose zeros hide a signature.
    wanted = {".msh": rb"[$(]", ".mesh": rb"MeshVersion|Dimension|Vertices", ".xml": rb"dolfin"}
    if suffix in wanted and not re.search(wanted[suffix], head.replace(b"\0", b"")):
        first = head.strip().split(b"\n")[0][:40].decode("ascii", "replace")
        raise ValueError(
            f"cannot be read: it begins with {first!r}, as no {suffix} file that we know does; "
            f"in the program that wrote it, {_SAVE}"
        )
    return suffix
