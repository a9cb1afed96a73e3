#!/bin/sh
# Writes the cavity's mesh to mesh.vtu, so that the maps can be drawn on it.
set -e
cd "$(dirname "$0")"
export WM_PROJECT_DIR="${WM_PROJECT_DIR:-/usr/share/openfoam}"
trap 'rm -r "$copy"' EXIT
copy=$(mktemp -d)
cp -r cavity/system "$copy"
blockMesh -case "$copy"
foamToVTK -case "$copy" -constant -no-boundary
cp "$copy"/VTK/*/internal.vtu mesh.vtu
