"""The route that serves meshes. Coordinates and times are in the study's definition."""

from typing import Any

from fastapi import APIRouter, Response

from fractile_protocol.errors import choices
from fractile_server.query.backend import Backend
from fractile_server.query.maps import NotFoundError
from fractile_server.storage.meshes import mesh_bytes
from fractile_server.web.api.problems import documented

_NPZ = "application/octet-stream"


def geometry_routes(backend: Backend) -> APIRouter:
    router = APIRouter(prefix="/v1/fields/{field}", tags=["maps"])
    binary: dict[int | str, dict[str, Any]] = {200: {"content": {_NPZ: {}}, "description": "A NumPy archive"}}

    @router.get("/mesh", response_class=Response, responses=documented(404, 422, 507) | binary)
    def mesh(field: str) -> Response:
        """The field's mesh: `nodes`; `connectivity`, `offsets` and `types` as in VTK; and `on_nodes`."""
        folder = backend.folder
        if field not in folder.record.meshes:
            raise NotFoundError(f"no field {field!r} has a mesh. {choices(field, folder.record.meshes)}")
        name = folder.record.meshes[field]
        return Response(folder.copy_of(name) or mesh_bytes(folder.path / name), media_type=_NPZ)

    return router
