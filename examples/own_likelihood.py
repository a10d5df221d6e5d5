"""A likelihood of your own, for transients (Pradel et al. 1997). Run: python examples/own_likelihood.py [FILE]

A newly marked animal is a resident with some chance, and otherwise leaves for good. Without a file, this uses ddml's
simulated sample, and adds simulated transients to it.
"""

import sys

import numpy as np
import pandas as pd

import ddml


class Transients(ddml.CustomModel):
    parameters = {"phi": "start", "p": "end", "resident": "start"}  # noqa: RUF012
    family = "CJS"

    def log_chances(self, caught, lost, *, phi, p, resident):
        phi, first = phi**self.histories.intervals, caught.argmax(axis=1)
        last = caught.shape[1] - 1 - caught[:, ::-1].argmax(axis=1)
        # The chances of the history so far, for an animal that is still there and for one that is gone.
        present, gone = np.ones(len(caught)), np.zeros(len(caught))
        for t, seen in enumerate(caught.T[1:]):
            at_large = (t >= first) & ~(lost & (t >= last))
            stays = phi[:, t] * np.where(t == first, resident[:, t], 1.0)
            gone = np.where(at_large, (gone + present * (1 - stays)) * ~seen, gone)
            present = np.where(at_large, present * stays * np.where(seen, p[:, t], 1 - p[:, t]), present)
        return np.log(present + gone)


if __name__ == "__main__":
    if len(sys.argv) > 1:
        data = ddml.read(sys.argv[1])
    else:
        sample = ddml.load_sample()
        once = ["0" * t + "1" + "0" * (sample.n_occasions - t - 1) for t in range(sample.n_occasions)]
        visitors = pd.DataFrame({"ch": once, "freq": sample.counts()["u"].to_numpy() // 3})
        data = ddml.Histories(pd.concat([sample.to_frame()[["ch", "freq"]], visitors]), begin_time=sample.times[0])

    print(ddml.goodness_of_fit(data).signed, end="\n\n")
    fit = Transients(data).fit()
    print(ddml.compare([fit, ddml.CJS(data).fit()]), end="\n\n")
    print(fit.estimates("resident", method="profile").round(3).to_string(index=False))
