"""Draws the scene that it reads from standard input. A script: it must not load dolfrac, and with it MPI."""

import os
import pickle
import sys
from pathlib import Path
from typing import Any

import numpy as np

_VTK_LINEAR = {
    "interval": 3,
    "triangle": 5,
    "quadrilateral": 9,
    "tetrahedron": 10,
    "hexahedron": 12,
    "prism": 13,
}
_VTK_CURVED = {"interval": 68, "triangle": 69, "quadrilateral": 70, "tetrahedron": 71, "hexahedron": 72}
_FEW_CELLS = 3000  # up to this many, their edges are drawn


def colours(values: np.ndarray) -> dict[str, Any]:
    """A diverging map if the values change sign, and a sequential one if they do not."""
    low, high = float(values.min()), float(values.max())
    size = max(-low, high)
    if min(-low, high) > 0.1 * size:
        return {"cmap": "coolwarm", "clim": (-size, size)}
    return {"cmap": "viridis", "clim": (low, high if size else 1.0)}


def curve(scene: dict[str, Any], path: Path) -> None:
    """A function of one variable, as a curve."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4.4), layout="constrained")
    axes = figure.subplots()
    axes.plot(*_polyline(scene), linewidth=2)
    axes.set(xlabel=(scene["labels"] or "x")[0], ylabel=scene["name"], title=scene["title"])
    axes.grid(alpha=0.3)
    figure.savefig(path, dpi=150)


def _polyline(scene: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """The nodes in order, with a break between pieces of the domain."""
    x = scene["points"][:, 0]
    cells = np.take_along_axis(scene["cells"], x[scene["cells"]].argsort(axis=1), axis=1)
    cells = cells[x[cells[:, 0]].argsort()]
    gaps = (np.flatnonzero(cells[1:, 0] != cells[:-1, -1]) + 1) * cells.shape[1]
    return np.insert(x[cells].ravel(), gaps, np.nan), np.insert(scene["values"][cells].ravel(), gaps, np.nan)


def _stretched(y: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Heights on a scale from 0 to 1 that gives every layer the same thickness."""
    return np.interp(y, heights, np.linspace(0, 1, len(heights)))


def body(scene: dict[str, Any], path: Path | None) -> None:
    """A surface over a flat domain, colours on a curved one, or slices through a volume."""
    import pyvista

    points, values, name = scene["points"], scene["values"], scene["name"]
    dim, heights = points.shape[1], scene.get("heights")
    plotter = pyvista.Plotter(off_screen=path is not None, window_size=(1200, 900))
    plotter.add_text(scene["title"], position="upper_edge", font_size=13)
    if dim == 1:
        chart = pyvista.Chart2D(x_label=(scene["labels"] or "x")[0], y_label=name, size=(1, 0.93))
        chart.line(*_polyline(scene), width=3)
        plotter.add_chart(chart)
        plotter.show()
        return

    flat = dim == 2 and scene["kind"] != "interval"
    true = np.column_stack([points, values]) if flat else np.pad(points, ((0, 0), (0, 3 - dim)))
    low, high = true.min(axis=0), true.max(axis=0)
    titles = [*(scene["labels"] or "xy"), name if flat else "z"]
    shown = (true - low) / np.ptp(points[:, : dim - (heights is not None)], axis=0).max()
    if flat:
        shown[:, 2] *= 0.45 / (shown[:, 2].max() or 1)
    if heights is not None:
        titles[:dim] = [*(["x"] if dim == 2 else ["x1", "x2"]), "layer in y"]
        shown[:, dim - 1] = 0.8 * _stretched(points[:, -1], heights)
        high[dim - 1] = len(heights) - 1
    kind = (_VTK_LINEAR if scene["degree"] == 1 else _VTK_CURVED)[scene["kind"]]
    cells = np.column_stack([np.full(len(scene["cells"]), scene["cells"].shape[1]), scene["cells"]])
    grid = pyvista.UnstructuredGrid(cells.ravel(), np.full(len(cells), kind, dtype=np.uint8), shown)
    grid.point_data[name] = values

    bar = {"title": name + "\n", "vertical": True, "position_x": 0.87, "position_y": 0.25, "height": 0.5}
    bar |= {"width": 0.05, "fmt": "%.3g", "title_font_size": 22, "label_font_size": 16}
    style = {"scalars": name, "scalar_bar_args": bar, "ambient": 0.35, "diffuse": 0.7, **colours(values)}
    if scene["kind"] in ("tetrahedron", "hexahedron", "prism"):
        skin = grid.extract_surface(algorithm="dataset_surface")
        plotter.add_mesh(skin, color="lightgray", opacity=0.12)
        peak = 0.999 * shown[np.abs(values).argmax()] + 0.001 * np.array(grid.center)
        plotter.add_mesh(grid.slice_orthogonal(*peak).combine(), **style | {"lighting": False})
    else:
        edges = grid.n_cells <= _FEW_CELLS and scene["degree"] == 1
        plotter.add_mesh(grid, show_edges=edges, edge_opacity=0.25, line_width=1 if flat else 3, **style)
    plotter.show_bounds(
        axes_ranges=np.column_stack([low, high]).ravel(),
        **dict(zip(("xtitle", "ytitle", "ztitle"), titles, strict=True)),
        n_xlabels=3,
        n_ylabels=3,
        n_zlabels=3,
        fmt="%.3g",
        font_size=14,
        grid="back",
        location="outer",
        use_3d_text=False,
    )
    plotter.view_vector((0.75, -1.2, 0.9), viewup=(0, 0, 1))
    plotter.camera.zoom(0.95)
    if path is None:
        plotter.show()
    else:
        from PIL import Image

        plotter.enable_anti_aliasing("msaa")
        image = plotter.screenshot(return_img=True)
        if path.suffix.lower() == ".svg":
            import matplotlib.image

            matplotlib.image.imsave(path, image)
        else:
            Image.fromarray(image).save(path)


def main() -> None:
    scene, path = pickle.load(sys.stdin.buffer)
    if path is None and sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        print("there is no display to open a window on. Give a file name, such as u.png.", file=sys.stderr)
        sys.exit(2)
    if path is not None and scene["points"].shape[1] == 1:
        curve(scene, path)
    else:
        body(scene, path)


if __name__ == "__main__":
    main()
