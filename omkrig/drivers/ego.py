"""EGODriver."""

from dataclasses import replace

from omkrig.drivers.base import KrigingDriver
from omkrig.errors import SetupError
from omkrig.methods.adaptive import AdaptiveEGO
from omkrig.methods.base import Method, Settings
from omkrig.methods.ego import EGO
from omkrig.methods.kgomisc import KGOMISC
from omkrig.network.network import Network


class EGODriver(KrigingDriver):
    """Constrained global optimisation that treats the whole model as one expensive block."""

    _closes = False

    def _declare_options(self) -> None:
        super()._declare_options()
        self.options.declare(
            "criterion",
            default="ei",
            values=("ei", "pi", "wb2s", "adaptive", "decay"),
            desc="Expected improvement, probability of improvement, scaled Watson-Barnes, or "
            "expected improvement plus exploration, weighted by the recent prediction errors or "
            "by a fixed decay.",
        )
        self.options.declare(
            "batch_strategy",
            default="believer",
            values=("believer", "pareto"),
            desc="How a batch is filled: by the criterion, with runs in flight taken at their "
            "predicted values, or from the front of low mean against high deviation (KGOMISC).",
        )

    def _lean_start(self) -> int:
        return max(self._batch_size(), 3)

    def _method(self, network: Network, settings: Settings) -> Method:
        criterion = self.options["criterion"]
        settings = replace(settings, lean=self.options["initial"] is None)
        if self.options["batch_strategy"] == "pareto":
            if criterion != "ei":
                raise SetupError(
                    f"batch_strategy='pareto' takes the place of criterion='{criterion}'. "
                    "Leave `criterion` out, or use batch_strategy='believer'."
                )
            return KGOMISC(network, settings, self._batch_size())
        if criterion in ("adaptive", "decay"):
            return AdaptiveEGO(network, settings, criterion)
        return EGO(network, settings, criterion)
