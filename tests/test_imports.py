"""The direction of imports, as docs/code.md describes it."""

import ast
import graphlib
import re

from tests.helpers import ROOT

PACKAGE = ROOT / "zegot_jax"
ORDER = [
    "errors",
    "files",
    "text_files",
    "installation",
    "memory",
    "cache",
    "threads",
    "progress",
    "mpot",
    "clip",
    "layers",
    "guide",
    "classes",
    "class_files",
    "images",
    "datasets",
    "annotations",
    "data",
    "model",
    "runs",
    "figures",
    "inference",
    "reports",
    "training",
    "jobs",
    "miniature",
    "studies",
    "benchmarks",
    "checks",
    "cli",
]
WHERE_A_RUN_IS_LAUNCHED = ["training/settings.py", "training/running/launch.py", "training/additions/planning.py"]
OWNERS = {
    "ott": ["mpot/", "benchmarks/"],
    "transformers": ["clip/", "guide/", "miniature.py", "studies/hand_set.py"],
    "tensorflow_datasets": ["data/"],
    "grain": ["data/"],
    "orbax": ["runs/"],
    "google": ["runs/"],
    "matplotlib": ["figures/"],
    "torch": ["benchmarks/", "clip/files/weights.py", "studies/transplant/detail_head.py"],
    "ot": ["benchmarks/"],
    "argparse": ["cli/"],
    "absl": ["progress.py"],
    "ml_collections": ["runs/", "jobs/", "studies/", "benchmarks/", "checks/", "cli/", *WHERE_A_RUN_IS_LAUNCHED],
    "tensorflow": [],
}
SOURCES = {path.relative_to(PACKAGE).as_posix(): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}


def imports():
    for file, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import):
                yield from ((file, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{file} has a relative import"
                yield from ((file, [*node.module.split("."), alias.name]) for alias in node.names)


def test_a_package_imports_only_those_before_it():
    edges = {
        (file.split("/")[0].removesuffix(".py"), name[1])
        for file, name in imports()
        if name[0] == "zegot_jax" and len(name) > 1 and not file.startswith(("__", "_configs"))
    }
    assert ("model", "mpot") in edges
    assert [edge for edge in edges if ORDER.index(edge[0]) < ORDER.index(edge[1])] == []


def test_no_modules_import_each_other():
    """Imports inside a function or under TYPE_CHECKING count too."""
    modules = {file.removesuffix(".py").removesuffix("/__init__"): file for file in SOURCES}
    needs = {file: set() for file in SOURCES}
    for file, (package, *name) in imports():
        if package == "zegot_jax" and (imported := modules.get("/".join(name)) or modules.get("/".join(name[:-1]))):
            needs[file].add(imported)
    assert "model/matching.py" in needs["model/zegot.py"]
    graphlib.TopologicalSorter(needs).prepare()  # its error names a cycle


def test_libraries_for_rare_files_are_imported_only_when_needed():
    """So a machine with no network can train without them."""
    rare = {"imagecodecs", "rasterio", "shapely", "pillow_heif", "cv2", "geomloss", "ot"}
    statements = [(file, node) for file, tree in SOURCES.items() for node in tree.body]
    at_once = [(file, alias.name) for file, node in statements if isinstance(node, ast.Import) for alias in node.names]
    at_once += [(file, node.module) for file, node in statements if isinstance(node, ast.ImportFrom)]
    assert [(file, name) for file, name in at_once if name.split(".")[0] in rare] == []


def test_each_library_stays_in_its_package():
    uses = [(file, name[0]) for file, name in imports() if name[0] in OWNERS and not file.startswith("_configs")]
    assert ("mpot/sinkhorn.py", "ott") in uses
    assert [(file, library) for file, library in uses if not file.startswith(tuple(OWNERS[library]))] == []


def test_pmap_is_in_one_file():
    users = {file for file, tree in SOURCES.items() for node in ast.walk(tree) if getattr(node, "attr", "") == "pmap"}
    assert users == {"training/parallel.py"}


def test_no_private_name_is_imported():
    """The linter checks attributes, but not imports within one package."""
    private = [(file, name) for file, name in imports() if name[0] == "zegot_jax" and name[-1].startswith("_")]
    assert private == []


def test_the_map_of_the_code_names_code_that_exists():
    places = re.findall(r"`(\w+)` in `(\w+/[\w/]+\.py)`", (ROOT / "docs" / "code.md").read_text())
    assert len(places) > 15
    nodes = [(node, file) for file, tree in SOURCES.items() for node in ast.walk(tree)]
    defined = {(getattr(node, "name", None), file) for node, file in nodes}
    defined |= {(node.target.id, file) for node, file in nodes if isinstance(node, ast.AnnAssign) and node.simple}
    assert set(places) - defined == set()
