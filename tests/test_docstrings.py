"""The API page is made from the docstrings, so none may leave an argument, the result or the errors out."""

import inspect
import re

import pytest

import zegot_jax
from zegot_jax import Model, Segmentation, Segmenter, mpot

EXPORTED = [getattr(package, name) for package in (zegot_jax, mpot) for name in package.__all__]
METHODS = [
    getattr(owner, name)
    for owner in (Model, Segmenter, Segmentation)
    for name in vars(owner)
    if not name.startswith(("_", "tree_"))
]
FUNCTIONS = [one for one in EXPORTED + METHODS if callable(one) and not inspect.isclass(one)]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_a_public_function_documents_its_arguments_result_and_errors(function):
    arguments = set(inspect.signature(function).parameters) - {"self"}
    if function is Segmenter.stream:
        arguments -= set(inspect.signature(Segmenter.predict).parameters)
    text = inspect.getdoc(function)
    listed = re.split("Returns:|Raises:", text.partition("Args:")[2])[0]
    assert set(re.findall(r"^    (\w+): ", listed, re.MULTILINE)) == arguments
    assert ("\nReturns:\n" in text) == (inspect.signature(function).return_annotation is not None)
    assert "\nRaises:\n" in text
