"""From the entries of a search to the record of what it chose, and back."""

from typing import Any

from ddvms_jax.closure.estimator import Entry, Estimator, Family, Regression
from ddvms_jax.closure.forms import Form, Quadratic
from ddvms_jax.closure.regularisers import Ridge, TruncatedSVD
from ddvms_jax.data.storable import find_kinds
from ddvms_jax.errors import InputError
from ddvms_jax.rom.record import Choice


def choice_of(entry: Entry | None) -> Choice | None:
    if entry is None:
        return None
    form, parameter = entry.family.form, entry.family.regulariser.parameter
    shape = (form.tag, form.label, form.constant, form.normalize)
    estimator = entry.family.estimator
    how = "" if isinstance(estimator, Regression) else str(estimator)
    method = (estimator.tag, tuple(estimator.stored().items()))
    return Choice(*shape, parameter, entry.value, entry.tolerance, how, form.blocks, method)


def form_of(choice: Choice | None) -> Form:
    if choice is None:
        return Quadratic(normalize=True)
    options = {"constant": choice.constant, "normalize": choice.normalize, "blocks": choice.blocks}
    return _kind(choice.form, Form)(**options)


def family_of(choice: Choice | None) -> Family | None:
    """With the one point on its path that was chosen."""
    if choice is None:
        return None
    by_rank = choice.parameter == TruncatedSVD.parameter
    regulariser = TruncatedSVD(int(choice.value)) if by_rank else Ridge(choice.value)
    name, settings = choice.method
    return Family(form_of(choice), regulariser, _kind(name, Estimator)(**dict(settings)))


def _kind(name: str, base: type) -> Any:
    if not (kinds := [kind for kind in find_kinds(name) if issubclass(kind, base)]):
        raise InputError(f"The model was fitted with {name}, which is unknown. Import it first.")
    return kinds[0]
