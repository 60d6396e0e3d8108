"""An experiment in progress: what has been observed, the posterior, and the runs to make next."""
