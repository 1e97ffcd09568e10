"""Calling a cheap component once for a whole batch, where its code happens to allow that.

A search evaluates the cheap rest at tens of thousands of points. Code made of array arithmetic
gives the same numbers if every variable gains a last axis for the batch, and about a hundred times
sooner. Other code raises an error or gives other numbers, so every batch is checked against
ordinary calls, and a component that disagrees is called row by row from then on.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from openmdao.api import ExecComp, ExplicitComponent, ExternalCodeComp, SubmodelComp
from openmdao.components.exec_comp import _expr_dict

from omkrig.arrays import Array
from omkrig.network.space import slices

_TRIAL_ROWS = 7
_SMALLEST_BATCH = 3


class _Outputs(dict[str, Array]):
    """Assignment fills the existing array, as it does in OpenMDAO's vectors."""

    def __setitem__(self, name: str, value: Any) -> None:
        self[name][...] = value


class Batched:
    """Wraps `by_rows`, which maps inputs (B, entries) to outputs (B, entries) by ordinary calls."""

    def __init__(self, component: Any, by_rows: Callable[[Array], Array]) -> None:
        self._component = component
        self._by_rows = by_rows
        self._usable: bool | None = None if _is_candidate(component) else False
        if self._usable is None:
            self._layouts = [_layout(component, io) for io in ("input", "output")]

    def __call__(self, inputs: Array) -> Array:
        if self._usable is None and len(inputs) >= _TRIAL_ROWS:
            trial = inputs[np.linspace(0, len(inputs) - 1, _TRIAL_ROWS).astype(int)]
            expected = self._by_rows(trial)
            self._usable = _agree(self._at_once(trial), expected)
        if self._usable and len(inputs) >= _SMALLEST_BATCH:
            outputs, row = self._at_once(inputs), [len(inputs) // 2]
            if outputs is not None:
                self._usable = _agree(outputs[row], self._by_rows(inputs[row]))
                if self._usable:
                    return outputs
        return self._by_rows(inputs)

    def _at_once(self, inputs: Array) -> Array | None:
        count, component = len(inputs), self._component
        columns = np.array(inputs.T, order="C")
        columns.flags.writeable = False
        results = np.repeat(component._outputs.asarray()[:, None], count, axis=1)
        named_inputs, named_outputs = (
            {name: data[span].reshape(*shape, count) for name, shape, span in layout}
            for data, layout in zip((columns, results), self._layouts, strict=True)
        )
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                if type(component) is ExecComp:
                    _run_expressions(component, named_inputs, named_outputs)
                else:
                    component.compute(named_inputs, _Outputs(named_outputs))
        except Exception:
            return None
        return results.T


def _is_candidate(component: Any) -> bool:
    return (
        isinstance(component, ExplicitComponent)
        and not isinstance(component, ExternalCodeComp | SubmodelComp)
        and getattr(component, "compute_primal", None) is None  # JAX compiles for each shape
        and not (component._var_discrete["input"] or component._var_discrete["output"])
    )


def _layout(component: Any, io: str) -> list[tuple[str, tuple[int, ...], slice]]:
    metadata = component._var_abs2meta[io]
    spans = slices([meta["size"] for meta in metadata.values()])
    return [
        (name[len(component.pathname) + 1 :], meta["shape"], span)
        for (name, meta), span in zip(metadata.items(), spans, strict=True)
    ]


def _run_expressions(component: Any, inputs: dict[str, Array], outputs: dict[str, Array]) -> None:
    """Run the expressions that an ExecComp has compiled, which its `compute` ties to one row."""
    scope = {"sum": _sum_each, **component._constants, **inputs, **outputs}
    for code in component._codes:
        exec(code, _expr_dict, scope)
    for name, array in outputs.items():
        array[...] = scope[name]


def _sum_each(array: Array) -> Array:
    return array.reshape(-1, array.shape[-1]).sum(axis=0)


def _agree(outputs: Array | None, expected: Array) -> bool:
    if outputs is None:
        return False
    close = np.abs(outputs - expected) <= 1e-9 * np.abs(expected)
    return bool((close | ~(np.isfinite(outputs) | np.isfinite(expected))).all())
