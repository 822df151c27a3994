"""A label map as polygons that do not overlap, so that the order in which a tool paints them does not matter.

The corners are pixels of the region itself. Filling a polygon together with its outline, as labelme and Ultralytics do,
gives exactly the region.
"""

import collections
from collections.abc import Iterator, Sequence

import numpy as np
import scipy.ndimage
from jaxtyping import Int

Points = Int[np.ndarray, "points 2"]  # x and y


def polygons_of(labels: Int[np.ndarray, "H W"]) -> Iterator[tuple[int, Points]]:
    """The class and the corners of each connected part. Negative labels get none."""
    import cv2  # slow to import, and only these formats need it

    for label, box in enumerate(scipy.ndimage.find_objects(labels + 1)):
        if box is None:
            continue
        region, corner = (labels[box] == label).view(np.uint8), (box[1].start, box[0].start)
        contours, tree = cv2.findContours(region, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_NONE, offset=corner)
        parents, holes = tree[0, :, 3], collections.defaultdict(list)
        for index in np.flatnonzero(parents >= 0):
            holes[parents[index]].append(contours[index][:, 0])
        for index in np.flatnonzero(parents < 0):
            border = contours[index][:, 0]
            yield label, _corners(_with_holes(border, holes[index]) if index in holes else border)


def _with_holes(border: Points, holes: Sequence[Points]) -> Points:
    """One path that also goes round each hole, by a slit of no width that runs straight up from the hole's top.

    Such a slit stays inside the region until it meets the border or a higher hole, so it paints no wrong pixel.
    """
    points = [(x, y) for x, y in border.tolist()]
    following = [*range(1, len(points)), 0]
    index_of = {point: index for index, point in enumerate(points)}
    for hole in sorted(holes, key=lambda hole: hole[:, 1].min()):
        ring = [(x, y) for x, y in np.roll(hole, -hole[:, 1].argmin(), axis=0).tolist()]
        x, top = ring[0]
        landing = next(index_of[x, y] for y in range(top, -1, -1) if (x, y) in index_of)
        first = len(points)
        points += [*ring, ring[0], points[landing]]
        following += [*range(first + 1, len(points)), following[landing]]
        following[landing] = first
        index_of |= {point: index for index, point in enumerate(ring, first)}
    path = [0]
    while following[path[-1]]:
        path.append(following[path[-1]])
    return np.array(points)[path]


def _corners(path: Points) -> Points:
    """Drops the points along straight runs. A lone pixel or a line repeats a point, as tools want three."""
    onward = np.sign(np.roll(path, -1, axis=0) - path)
    turns = (onward != np.roll(onward, 1, axis=0)).any(1)
    corners = path[turns] if turns.any() else path[:1]
    return corners if len(corners) >= 3 else np.resize(corners, (3, 2))
