"""A unit cube or square cut into elements of each type, and writers of it in each format's own node order.

The orders are those of each format's documentation. A node is named by the corners that it lies between.
"""

import itertools
from types import SimpleNamespace

import h5py
import meshio
import netCDF4
import numpy as np

CUBE = np.array(
    [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]], float
)
CORNERS = np.vstack([CUBE, [0.5, 0.5, 0.5]])
PIECES = {
    "triangle": ["012", "023"],
    "quad": ["0123"],
    "tetra": ["0126", "0236", "0376", "0746", "0456", "0516"],
    "pyramid": ["01238", "76548", "04518", "15628", "26738", "37408"],
    "wedge": ["012456", "023467"],
    "hexahedron": ["01234567"],
}
SURFACES = {"triangle6": "01 12 20", "quad8": "01 12 23 30", "quad9": "01 12 23 30 0123"}
VTK = SURFACES | {
    "tetra10": "01 12 20 03 13 23",
    "pyramid13": "01 12 23 30 04 14 24 34",
    "wedge15": "01 12 20 34 45 53 03 14 25",
    "wedge18": "01 12 20 34 45 53 03 14 25 0143 1254 2035",
    "hexahedron20": "01 12 23 30 45 56 67 74 04 15 26 37",
    "hexahedron27": "01 12 23 30 45 56 67 74 04 15 26 37 0374 1265 0154 3267 0123 4567 01234567",
}
GMSH = SURFACES | {
    "tetra10": "01 12 02 03 23 13",
    "pyramid13": "01 03 04 12 14 23 24 34",
    "pyramid14": "01 03 04 12 14 23 24 34 0123",
    "wedge15": "01 02 03 12 14 25 34 35 45",
    "wedge18": "01 02 03 12 14 25 34 35 45 0134 0235 1245",
    "hexahedron20": "01 03 04 12 15 23 26 37 45 47 56 67",
    "hexahedron27": "01 03 04 12 15 23 26 37 45 47 56 67 0123 0145 0347 1256 2367 4567 01234567",
}
EXODUS = VTK | {
    "triangle7": "01 12 20 012",
    "tetra14": "01 12 20 03 13 23 013 123 023 012",
    "wedge15": "01 12 20 03 14 25 34 45 53",
    "wedge18": "01 12 20 03 14 25 34 45 53 0143 1254 2035",
    "hexahedron20": "01 12 23 30 04 15 26 37 45 56 67 74",
    "hexahedron27": "01 12 23 30 04 15 26 37 45 56 67 74 01234567 0123 4567 0374 1265 0154 3267",
}
ABAQUS_TYPES = {
    **{"triangle": "CPS3", "triangle6": "CPS6", "quad": "S4R", "quad8": "CPS8", "quad9": "M3D9"},
    **{"tetra": "C3D4", "tetra10": "C3D10M", "pyramid": "C3D5", "wedge": "C3D6", "wedge15": "C3D15"},
    **{"hexahedron": "DC3D8", "hexahedron20": "C3D20R"},
}
GMSH_TYPES = {name: number for number, name in meshio.gmsh.gmsh_to_meshio_type.items()}
VTK_TYPES = {
    **{"triangle": 5, "quad": 9, "tetra": 10, "hexahedron": 12, "wedge": 13, "pyramid": 14, "triangle6": 22},
    **{"quad8": 23, "tetra10": 24, "hexahedron20": 25, "wedge15": 26, "pyramid13": 27, "quad9": 28},
    **{"hexahedron27": 29, "wedge18": 32},
}
SHEAR = np.array([[2, 0, 0], [0.4, 1, 0], [0.3, 0.2, 1.5]])  # it makes areas 2 and volumes 3


def block(kind, orders):
    """Two such cubes side by side, sheared so that no symmetry hides a wrong order."""
    shape = kind.rstrip("0123456789")
    places = []
    for shift, piece in itertools.product((0, 1), PIECES[shape]):
        corners = CORNERS[list(map(int, piece))] + [shift, 0, 0]
        middles = [corners[list(map(int, node))].mean(axis=0) for node in orders.get(kind, "").split()]
        places.append([*corners, *middles])
    nodes, cells = np.unique(np.round(places, 12).reshape(-1, 3), axis=0, return_inverse=True)
    size = 4 if shape in ("triangle", "quad") else 6
    return SimpleNamespace(kind=kind, nodes=nodes @ SHEAR, cells=cells.reshape(len(places), -1), size=size)


def rows(table, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in table)


def numbered(table):
    return [[number, *row] for number, row in enumerate(np.asarray(table).tolist(), 1)]


def write_gmsh(path, mesh, version, binary=False):
    """Format 2.2 or 4.1."""

    def pack(*groups):
        if not binary:
            return b"".join(
                " ".join(map(str, np.ravel(each).tolist())).encode() + b"\n" for _, each in groups
            )
        return b"".join(np.asarray(each, dtype).tobytes() for dtype, each in groups)

    kind, count, cells = GMSH_TYPES[mesh.kind], len(mesh.nodes), np.array(numbered(mesh.cells + 1))
    if version == "4.1":
        head = [("<u8", [1, count, 1, count]), ("<i4", [3, 1, 0]), ("<u8", count)]
        nodes = pack(*head, ("<u8", np.arange(count) + 1), ("<f8", mesh.nodes))
        head = [("<u8", [1, len(cells), 1, len(cells)]), ("<i4", [3, 1, kind]), ("<u8", len(cells))]
        elements = pack(*head, ("<u8", cells))
    else:
        each = [group for n, place in enumerate(mesh.nodes, 1) for group in (("<i4", n), ("<f8", place))]
        nodes = b"%d\n" % count + pack(*each)
        tagged = np.insert(
            cells, [1, 1] if binary else [1, 1, 1, 1], [7, 1] if binary else [kind, 2, 7, 1], axis=1
        )
        elements = b"%d\n" % len(cells) + pack(*[("<i4", [kind, len(cells), 2])] * binary, ("<i4", tagged))
    header = f"{version} {binary:d} 8\n".encode() + b"\1\0\0\0" * binary
    sections = {b"MeshFormat": header, b"Nodes": nodes, b"Elements": elements}
    path.write_bytes(b"".join(b"$%s\n%s\n$End%s\n" % (name, data, name) for name, data in sections.items()))


def abaqus_text(mesh):
    """Abaqus takes at most 16 numbers in a line."""
    lines = [
        part for row in numbered(mesh.cells + 1) for part in ([*row[:16], *[""] * (len(row) > 16)], row[16:])
    ]
    elements = f"*Element, type={ABAQUS_TYPES[mesh.kind]}\n{rows(filter(None, lines), ', ')}"
    return f"*Node\n{rows(numbered(mesh.nodes), ', ')}{elements}"


def write_exodus(path, mesh, **maps):
    shape = mesh.kind.rstrip("0123456789")
    with netCDF4.Dataset(path, "w", format="NETCDF3_64BIT_OFFSET") as file:
        sizes = {"num_nodes": len(mesh.nodes), "num_el_in_blk1": len(mesh.cells), "per": mesh.cells.shape[1]}
        for name, size in sizes.items():
            file.createDimension(name, size)
        for axis, values in zip("xyz", mesh.nodes.T, strict=True):
            file.createVariable(f"coord{axis}", "f8", ("num_nodes",))[:] = values
        for name, numbers in maps.items():
            file.createVariable(name, "i4", ("num_nodes",))[:] = numbers
        cells = file.createVariable("connect1", "i4", ("num_el_in_blk1", "per"))
        cells[:] = mesh.cells + 1
        cells.elem_type = {"triangle": "TRI", "hexahedron": "HEX"}.get(shape, shape.upper()) + str(
            sizes["per"]
        )


def write_ugrid(path, nodes, faces, units=("m", "m")):
    """Faces of several sizes, counted from 1, with the axis of faces last."""
    table = np.array(list(itertools.zip_longest(*faces, fillvalue=-100))) + 1
    with netCDF4.Dataset(path, "w") as file:
        for name, size in {"node": len(nodes), "face": len(faces), "most": len(table)}.items():
            file.createDimension(name, size)
        file.createVariable("mesh", "i4").setncatts(
            {"cf_role": "mesh_topology", "topology_dimension": 2, "node_coordinates": "a b"}
            | {"face_node_connectivity": "faces", "face_dimension": "face"}
        )
        for name, values, unit in zip("ab", np.transpose(nodes), units, strict=False):
            file.createVariable(name, "f8", ("node",))[:] = values
            file[name].units = unit
        file.createVariable("faces", "i4", ("most", "face"), fill_value=-99)[:] = table
        file["faces"].start_index = 1


def write_xdmf(path, mesh):
    """A time series with its arrays in HDF5, as FEniCS writes one."""
    with h5py.File(path.with_suffix(".h5"), "w") as file:
        file["nodes"], file["cells"] = mesh.nodes, mesh.cells

    def item(name, array):
        shape = f"{len(array)} {array.shape[1]}"
        return f'<DataItem Format="HDF" Dimensions="{shape}">{path.stem}.h5:/{name}</DataItem>'

    kind = mesh.kind.replace("tetra", "tetrahedron").replace("quad", "quadrilateral").title()
    grid = f'<Topology TopologyType="{kind}">{item("cells", mesh.cells)}</Topology>'
    grid = f'<Grid>{grid}<Geometry GeometryType="XYZ">{item("nodes", mesh.nodes)}</Geometry></Grid>'
    series = f'<Grid GridType="Collection" CollectionType="Temporal">{grid * 2}</Grid>'
    path.write_text(f'<Xdmf Version="3.0"><Domain>{series}</Domain></Xdmf>')


def vtu_piece(nodes, cells, kind, more=""):
    def array(name, values, attributes='type="Int64"'):
        return f'<DataArray {attributes} Name="{name}" format="ascii">{rows([np.ravel(values)])}</DataArray>'

    points = array("points", nodes, 'type="Float64" NumberOfComponents="3"')
    lists = array("connectivity", cells) + array("offsets", np.cumsum([len(cell) for cell in cells]))
    lists += array("types", [kind] * len(cells), 'type="UInt8"') + "".join(array(*each) for each in more)
    sizes = f'NumberOfPoints="{len(nodes)}" NumberOfCells="{len(cells)}"'
    return f"<Piece {sizes}><Points>{points}</Points><Cells>{lists}</Cells></Piece>"


def write_vtu(path, *pieces):
    path.write_text(
        f'<VTKFile type="UnstructuredGrid"><UnstructuredGrid>{"".join(pieces)}</UnstructuredGrid></VTKFile>'
    )


def write_legacy(path, mesh):
    count, size = mesh.cells.shape
    path.write_text(
        "# vtk DataFile Version 3.0\nmesh\nASCII\nDATASET UNSTRUCTURED_GRID\n"
        f"POINTS {len(mesh.nodes)} double\n{rows(mesh.nodes)}"
        f"CELLS {count} {count * (size + 1)}\n{rows(np.insert(mesh.cells, 0, size, axis=1))}"
        f"CELL_TYPES {count}\n{rows([[VTK_TYPES[mesh.kind]] * count])}"
    )


def write_meshio(path, mesh):
    from meshio._mesh import topological_dimension

    topological_dimension.update(wedge15=3, pyramid13=3)
    meshio.Mesh(mesh.nodes, [(mesh.kind, mesh.cells)]).write(path)
