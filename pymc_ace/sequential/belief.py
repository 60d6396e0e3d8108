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

_LEAST_WORTH = 100  # draws, whose mean has an error of a tenth of the posterior's sd
_GUESSED = 4.0  # in the noise: where the tail of a fitted distribution becomes a guess
_PROBES, _QUANTILE_DRAWS = 32, 4096


@dataclass(frozen=True)
class Belief:
    """`by_run` is that of `Likelihood`."""

    model: DesignModel
    prior: Prior
    by_run: bool
    particles: Particles
    batches: tuple[Batch, ...] = ()

    def parameters(self, z: Array) -> Design:
        return self._in_full(self.prior(z), z.shape[1])

    def _prior_sample(self) -> Design:
        return self._in_full(self.prior.sample(_QUANTILE_DRAWS), _QUANTILE_DRAWS)

    def _in_full(self, values: Values, count: int) -> Design:
        return {
            n: np.broadcast_to(values[n], (*values[n].shape[:-1], count))
            for n in self.model.parameters
        }

    @cached_property
    def _values(self) -> Design:
        return self.parameters(self.particles.z)

    def draws(self, picks: Array) -> Design:
        return {name: values.take(picks, -1) for name, values in self._values.items()}

    def _likelihood(self, batches: tuple[Batch, ...]) -> Likelihood:
        return Likelihood(self.model, batches, self.by_run)

    @cached_property
    def _so_far(self) -> Likelihood:
        """Only moves need it, and most outcomes call for none."""
        return self._likelihood(self.batches)

    def after(self, batch: Batch, rng: np.random.Generator) -> "Belief":
        new = self._likelihood((batch,))

        def likelihoods(z: Array) -> Array:
            parameters = self.parameters(z)
            return np.stack([self._so_far(parameters, z.shape[1]), new(parameters, z.shape[1])])

        first = new(self._values, self.particles.z.shape[1])
        if (particles := assimilate(self.particles, first, likelihoods, rng)) is None:
            raise self._impossible(batch, new)
        return replace(self, particles=particles, batches=(*self.batches, batch))

    def _impossible(self, batch: Batch, new: Likelihood) -> ValueError:
        names, sample = self.model.responses, self._prior_sample()
        barred = [
            n for k, n in enumerate(names) if not np.isfinite(new.of_response(k, sample)).any()
        ]
        values = np.array2string(batch.values[(barred or names)[0]], threshold=8, separator=", ")
        return ValueError(
            f"The outcome {values} of {(barred or names)[0]!r} is impossible at this design"
            + ", given the earlier outcomes" * (not barred)
            + ": no parameters were found that allow it. Check it and the design. If it is real, "
            "the model needs room for it, such as a lapse rate or a wider prior."
        )

    def _out_of_reach(self, is_fitted: bool) -> list[str]:
        """The parameters that press on the end of their quantile function, or of a fitted tail."""
        centre = self.particles.z @ self.particles.weights
        far = np.abs(centre) > _GUESSED
        names = [name for name, rows in self.prior.rows.items() if far[rows].any()]
        if is_fitted or not names:
            return names
        stuck = np.zeros(len(centre), bool)
        for row in np.flatnonzero(far):
            z = np.tile(centre[:, None], 2)
            z[row] += np.sign(centre[row]) * np.array([1.4, 1.5])
            near, beyond = np.vstack([flatten(v) for v in self.parameters(z).values()]).T
            is_smooth = self.prior.kinds[row] == "smooth"
            stuck[row] = is_smooth and (
                np.array_equal(near, beyond) or not np.isfinite(beyond).all()
            )
        return [name for name in names if stuck[self.prior.rows[name]].any()]

    def doubts(self) -> list[str]:
        particles, found = self.particles, []
        cure = "Check the posterior by fitting `history` with pm.sample"
        if (worth := particles.worth) < _LEAST_WORTH:
            found.append(
                f"The particles cannot be trusted: they are worth only about {max(worth, 1):.0f} "
                "draws, as the posterior has too many modes or parameters for their moves. "
                f"{cure}, and start a session from that fit or with more `particles`."
            )
        is_fitted = self.model.posterior is not None
        if is_fitted and self.prior.misfit:
            found.append(
                "The particles cannot be trusted: they started from a smooth distribution fitted "
                f"to `posterior`, which misses how {quoted(self.prior.misfit)} depends on the "
                "other parameters. Start from the prior, and give the old runs to `observe`."
            )
        if names := self._out_of_reach(is_fitted):
            found.append(
                f"The particles cannot be trusted: the outcomes put {quoted(names)} far out in the "
                f"tail of {'`posterior`' if is_fitted else 'its prior'}. Look for a wrong outcome "
                f"or unit. {cure}."
            )
        return found

    def marks(self) -> tuple[Design, Array]:
        """The probes and quantiles of `Saved`."""
        rows = np.vstack([flatten(values) for values in self._prior_sample().values()])
        return self.draws(np.arange(_PROBES)), np.quantile(rows, [0.1, 0.5, 0.9], axis=1)

    def restored(self, saved: Saved, rng: np.random.Generator) -> "Belief":
        """Raises ValueError unless the file was written for this model."""
        probes, quantiles = self.marks()
        if {n: v.shape for n, v in probes.items()} != {n: v.shape for n, v in saved.probes.items()}:
            raise _other_model(f"its parameters were {quoted(saved.probes)}, in their own shapes")
        spread = saved.quantiles[2] - saved.quantiles[0]
        if (np.abs(quantiles - saved.quantiles) > 0.05 * spread + 1e-9).any():
            raise _other_model("its priors were different")
        everything, kept = self._likelihood_of(saved), saved.particles
        if not np.allclose(
            everything(saved.probes, _PROBES), kept.log_likelihood[:_PROBES], 1e-5, 1e-5
        ):
            raise _other_model("its likelihood was different")
        if kept.z.shape == self.particles.z.shape:
            same = replace(self, particles=kept, batches=saved.batches)
            if all(
                np.allclose(v, saved.probes[n], 1e-6, 0)
                for n, v in same.draws(np.arange(_PROBES)).items()
            ):
                return same

        # The same prior may be made from its noise in another way, by another release.
        def likelihoods(z: Array) -> Array:
            return everything(self.parameters(z), z.shape[1])[None]

        rows, count = self.particles.z.shape
        if (particles := from_the_prior(rows, count, likelihoods, rng)) is None:
            raise _other_model("its outcomes are impossible under this one")
        return replace(self, particles=particles, batches=saved.batches)

    def _likelihood_of(self, saved: Saved) -> Likelihood:
        wanted = {*self.model.inputs.needed, *self.model.responses}
        for batch in saved.batches:
            shapes = {name: self.model.inputs.shape(name, batch.n_runs) for name in wanted}
            if shapes != {name: values.shape for name, values in batch.values.items()}:
                raise _other_model(f"its runs had {quoted(batch.values)}, in their own shapes")
        return self._likelihood(saved.batches)


def _other_model(difference: str) -> ValueError:
    return ValueError(
        f"The session was saved with another model: {difference}. Pass that model. To change "
        "models, load it with the old one, and give its `history` to a new session's `observe`."
    )
