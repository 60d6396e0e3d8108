"""What is known of the parameters after some batches, and how far that can be trusted."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_ace.arrays import Array, Design, flatten
from pymc_ace.errors import quoted
from pymc_ace.graph.draws import Values
from pymc_ace.model.design_model import DesignModel
from pymc_ace.model.priors.prior import Prior
from pymc_ace.sequential.particles import Particles, assimilate, from_the_prior
from pymc_ace.sequential.record import Batch, Likelihood
from pymc_ace.sequential.storage import Saved

_LEAST_ESS = 100  # at which a mean has an error of a tenth of the posterior's sd

# Both are values of a base normal, and so in standard deviations.
_FAR_TAIL = 4.0  # where the tail of a fitted distribution becomes a guess
_LOOK_AHEAD = (1.4, 1.5)  # two points further out still, between which a parameter must change

# How a saved session recognises its model. Files hold the results, so the first two cannot change.
_PROBES = 32  # particles, at which the likelihood is compared
_PRIOR_DRAWS = 4096  # from which the prior's quantiles are read
_QUANTILE_TOLERANCE = 0.05  # of the distance from the 10% point to the 90% point


@dataclass(frozen=True)
class Belief:
    """The posterior after `batches`. `by_run` is as in `Likelihood`."""

    model: DesignModel
    prior: Prior
    by_run: bool
    particles: Particles
    batches: tuple[Batch, ...] = ()

    def parameters(self, z: Array) -> Design:
        """Each as (..., draws), from the base normals `z` (size, draws)."""
        return self._in_full(self.prior(z), z.shape[1])

    def _prior_sample(self) -> Design:
        return self._in_full(self.prior.sample(_PRIOR_DRAWS), _PRIOR_DRAWS)

    def _in_full(self, values: Values, count: int) -> Design:
        """The parameters among `values`, with any constant one repeated `count` times."""
        return {
            name: np.broadcast_to(values[name], (*values[name].shape[:-1], count))
            for name in self.model.parameters
        }

    @cached_property
    def _at_particles(self) -> Design:
        return self.parameters(self.particles.z)

    def draws(self, picks: Array) -> Design:
        """The parameters of the particles with these indices."""
        return {name: values.take(picks, -1) for name, values in self._at_particles.items()}

    def _likelihood(self, batches: tuple[Batch, ...]) -> Likelihood:
        return Likelihood(self.model, batches, self.by_run)

    @cached_property
    def _old_likelihood(self) -> Likelihood:
        """Only moves need it, and most outcomes call for none."""
        return self._likelihood(self.batches)

    def after(self, batch: Batch, rng: np.random.Generator) -> "Belief":
        """Raises ValueError if the batch's outcomes are impossible."""
        new_likelihood = self._likelihood((batch,))

        def log_likelihoods(z: Array) -> Array:
            parameters = self.parameters(z)
            old = self._old_likelihood(parameters, z.shape[1])
            new = new_likelihood(parameters, z.shape[1])
            return np.stack([old, new])

        at_particles = new_likelihood(self._at_particles, self.particles.count)
        particles = assimilate(self.particles, at_particles, log_likelihoods, rng)
        if particles is None:
            raise self._impossible(batch, new_likelihood)
        return replace(self, particles=particles, batches=(*self.batches, batch))

    def _impossible(self, batch: Batch, likelihood: Likelihood) -> ValueError:
        prior_sample = self._prior_sample()
        ruled_out_by_prior = [
            name
            for index, name in enumerate(self.model.responses)
            if not np.isfinite(likelihood.of_response(index, prior_sample)).any()
        ]
        if ruled_out_by_prior:
            name = ruled_out_by_prior[0]
            where = "at this design"
        else:
            name = self.model.responses[0]
            where = "at this design, given the earlier outcomes"
        values = np.array2string(batch.values[name], threshold=8, separator=", ")
        return ValueError(
            f"The outcome {values} of {name!r} is impossible {where}: no parameters were found "
            "that allow it. Check it and the design. If it is real, the model needs room for it, "
            "such as a lapse rate or a wider prior."
        )

    def _too_far_in_tail(self, is_fitted: bool) -> list[str]:
        """The parameters that press on the end of their quantile function, or of a fitted tail."""
        mean = self.particles.z @ self.particles.weights
        is_too_far = np.abs(mean) > _FAR_TAIL
        if not is_fitted:  # a declared prior is followed for as long as its quantiles change
            for coordinate in np.flatnonzero(is_too_far):
                is_too_far[coordinate] = self._quantiles_end(mean, int(coordinate))
        return [name for name, own in self.prior.coordinates.items() if is_too_far[own].any()]

    def _quantiles_end(self, mean: Array, coordinate: int) -> bool:
        """Whether the parameters stop following a base normal, a little beyond the `mean`."""
        if self.prior.kinds[coordinate] != "smooth":
            return False
        z = np.tile(mean[:, None], 2)
        z[coordinate] += np.sign(mean[coordinate]) * np.array(_LOOK_AHEAD)
        nearer, further = _stacked(self.parameters(z)).T
        return np.array_equal(nearer, further) or not np.isfinite(further).all()

    def doubts(self) -> list[str]:
        """The reasons, if any, not to trust the particles."""
        doubts = []
        cure = "Check the posterior by fitting `history` with pm.sample"
        ess = self.particles.effective_sample_size
        if ess < _LEAST_ESS:
            doubts.append(
                "The particles cannot be trusted: their effective sample size is only about "
                f"{max(ess, 1):.0f}, as the posterior has too many modes or parameters for their "
                f"moves. {cure}, and start a session from that fit or with more `particles`."
            )
        is_fitted = self.model.posterior is not None
        if is_fitted and self.prior.misfit:
            doubts.append(
                "The particles cannot be trusted: they started from a smooth distribution fitted "
                f"to `posterior`, which misses how {quoted(self.prior.misfit)} depends on the "
                "other parameters. Start from the prior, and give the old runs to `observe`."
            )
        if names := self._too_far_in_tail(is_fitted):
            start = "`posterior`" if is_fitted else "its prior"
            doubts.append(
                f"The particles cannot be trusted: the outcomes put {quoted(names)} far out in the "
                f"tail of {start}. Look for a wrong outcome or unit. {cure}."
            )
        return doubts

    def probes(self) -> Design:
        """The parameters of the first particles, as a saved session holds them."""
        return self.draws(np.arange(_PROBES))

    def prior_quantiles(self) -> Array:
        """(3, elements): the 10%, 50% and 90% points of each element of the parameters."""
        return np.quantile(_stacked(self._prior_sample()), [0.1, 0.5, 0.9], axis=1)

    def restored(self, saved: Saved, rng: np.random.Generator) -> "Belief":
        """The belief in a file. Raises ValueError unless that was written for this model."""
        self._check_prior(saved)
        likelihood = self._checked_likelihood(saved)
        if saved.particles.z.shape == self.particles.z.shape:
            as_saved = replace(self, particles=saved.particles, batches=saved.batches)
            probes = as_saved.probes()
            if all(np.allclose(probes[n], saved.probes[n], rtol=1e-6, atol=0) for n in probes):
                return as_saved

        # Another release may make the same prior from its base normals in another way.
        def log_likelihoods(z: Array) -> Array:
            return likelihood(self.parameters(z), z.shape[1])[None]

        size, count = self.particles.z.shape
        particles = from_the_prior(size, count, log_likelihoods, rng)
        if particles is None:
            raise _other_model("its outcomes are impossible under this one")
        return replace(self, particles=particles, batches=saved.batches)

    def _check_prior(self, saved: Saved) -> None:
        if _shapes(self.probes()) != _shapes(saved.probes):
            raise _other_model(f"its parameters were {quoted(saved.probes)}, in their own shapes")
        low, _, high = saved.quantiles
        tolerance = _QUANTILE_TOLERANCE * (high - low) + 1e-9
        if (np.abs(self.prior_quantiles() - saved.quantiles) > tolerance).any():
            raise _other_model("its priors were different")

    def _checked_likelihood(self, saved: Saved) -> Likelihood:
        """That of the saved runs, which must be what it was at the saved probes."""
        names = {*self.model.inputs.needed, *self.model.responses}
        for batch in saved.batches:
            expected = {name: self.model.inputs.shape(name, batch.n_runs) for name in names}
            if _shapes(batch.values) != expected:
                raise _other_model(f"its runs had {quoted(batch.values)}, in their own shapes")
        likelihood = self._likelihood(saved.batches)
        then = saved.particles.log_likelihood[:_PROBES]
        if not np.allclose(likelihood(saved.probes, _PROBES), then, rtol=1e-5, atol=1e-5):
            raise _other_model("its likelihood was different")
        return likelihood


def _stacked(parameters: Design) -> Array:
    """(elements, draws)."""
    return np.vstack([flatten(values) for values in parameters.values()])


def _shapes(arrays: Design) -> dict[str, tuple[int, ...]]:
    return {name: values.shape for name, values in arrays.items()}


def _other_model(difference: str) -> ValueError:
    return ValueError(
        f"The session was saved with another model: {difference}. Pass that model. To change "
        "models, load it with the old one, and give its `history` to a new session's `observe`."
    )
