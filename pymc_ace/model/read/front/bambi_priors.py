"""Bambi's variables, declared again in a new model with the same priors."""

from collections.abc import Collection

import pymc as pm
from pytensor.graph.traversal import ancestors, toposort

from pymc_ace.graph.nodes import Variable, is_a, size_input
from pymc_ace.model.read.front.bambi_internals import OFFSET_SUFFIX, uncovered


class ModelCopy:
    """The model `new` grows from `old`, and `swaps` say what stands in it for each old variable.

    A variable that is named like one of the `inputs` gets another name, which is in `aliases`.
    """

    def __init__(self, old: pm.Model, inputs: Collection[str]) -> None:
        self.old = old
        self.new = pm.Model(model=None)
        self.swaps: dict[Variable, Variable] = {}
        self.aliases = {name: f"{name} (parameter)" for name in old.named_vars if name in inputs}

    def new_name(self, name: str) -> str:
        return self.aliases.get(name, name)

    def graph(self, output: Variable) -> Variable:
        """An old graph, on the new variables. PyTensor's `clone_replace` would copy those too."""
        copies = dict(self.swaps)
        for node in toposort([output], blockers=list(copies)):
            inputs = [copies.get(x, x) for x in node.inputs]
            copies |= zip(node.outputs, node.op.make_node(*inputs).outputs, strict=True)
        return copies.get(output, output)

    def deterministic(self, name: str, value: Variable) -> Variable:
        dims = self.old.named_vars_to_dims.get(name)
        new = pm.Deterministic(self.new_name(name), value, model=self.new, dims=dims)
        self.swaps[self.old[name]] = new
        return new

    def _free(self, name: str, rv: Variable, *, keep_transform: bool) -> Variable:
        old = self.old[name]
        options = {}
        if keep_transform:
            options = {"default_transform": None, "transform": self.old.rvs_to_transforms[old]}
        dims = self.old.named_vars_to_dims.get(name)
        self.swaps[old] = self.new.register_rv(rv, self.new_name(name), dims=dims, **options)
        return self.swaps[old]

    def variable(self, name: str) -> Variable:
        """A coefficient or a parameter, after all that its prior depends on."""
        old = self.old[name]
        if old in self.swaps:
            return self.swaps[old]
        is_free = old in self.old.free_RVs
        offset = None if is_free else self.old.named_vars.get(name + OFFSET_SUFFIX)
        above = set(ancestors([old]))
        for parent in self.old.free_RVs:
            if parent not in (old, offset) and parent in above:
                self.variable(parent.name)

        if is_free:
            return self._free(name, self.graph(old), keep_transform=True)
        if offset is None:  # a horseshoe, say, whose parts a fit keeps
            return self.deterministic(name, self.graph(old))
        # Random effects are sd × offset in Bambi's graph, but a fit keeps only the product.
        parents = set(ancestors([old], blockers=self.old.free_RVs))
        [sd] = (rv for rv in self.old.free_RVs if rv in parents and rv is not offset)
        size = self.graph(size_input(offset.owner))
        return self._free(name, pm.Normal.dist(0, self.swaps[sd], size=size), keep_transform=False)

    def uncentred_intercept(self, name: str, centre: Variable) -> Variable:
        """α = α_c − x̄ᵀβ, where Bambi's prior is for α_c, and `centre` is x̄ᵀβ."""
        if self.old[name] not in self.old.free_RVs:
            cure = "Give it a plain distribution, or pass `center_predictors=False`"
            raise uncovered(f"prior for {name!r}, which is made of other variables,", cure)
        centred = self.graph(self.old[name])
        return self._free(name, _shifted(centred, -centre), keep_transform=False)


def _shifted(rv: Variable, shift: Variable) -> Variable:
    """The distribution of `rv` + `shift`."""
    node = rv.owner
    if is_a(node.op, "NormalRV", "StudentTRV", "LaplaceRV", "LogisticRV", "CauchyRV"):
        # The inputs are the generator, the size, any degrees of freedom, and then the location.
        location = 3 if is_a(node.op, "StudentTRV") else 2
        inputs = list(node.inputs)
        inputs[location] += shift
        return node.op.make_node(*inputs).default_output()
    if is_a(node.op, "FlatRV", "HalfFlatRV"):  # only a posterior will ever be drawn from
        return pm.Flat.dist(size=rv.shape)
    return pm.CustomDist.dist(
        shift, dist=lambda shift, size: node.op(*node.op.dist_params(node), size=size) + shift
    )
