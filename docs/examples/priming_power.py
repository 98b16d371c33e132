"""How many subjects and words does a priming experiment need? The studies are simulated from assumed parameters."""

import itertools

import pandas as pd

import mixedglm as mg


def main(nrep=200):
    design = pd.DataFrame(itertools.product(range(4), range(4)), columns=["subject", "word"])
    design["primed"] = (design["subject"] + design["word"]) % 2 - 0.5
    params = {
        "Intercept": 600,
        "primed": -30,
        "sd(Intercept|subject)": 80,
        "sd(primed|subject)": 25,
        "sd(Intercept|word)": 40,
        "sd(primed|word)": 25,
        "sigma": 100,
    }
    plan = mg.assume("rt ~ primed + (primed||subject) + (primed||word)", design, params)
    return mg.power(plan, "primed", levels={"word": [16, 32], "subject": [16, 32, 64]}, nrep=nrep, seed=1)


if __name__ == "__main__":
    curve = main()
    print(curve, curve.size_for(0.8), sep="\n\n")
    curve.plot().savefig("power.png", dpi=90)
