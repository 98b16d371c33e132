"""Write the saved fits of the current format version: `PYTHONPATH=tests python tests/saved/generate.py`.

Run it once for each new version. The files of a released version never change: they stand for users' files.
"""

import json
from pathlib import Path

from zoo import data_of, fit_afresh

from mixedglm.saving.file import VERSION

NAMES = [
    *["slope-ml", "kenward-roger", "nested", "crossed", "cr2", "multivariate", "ar1", "us", "toep-effects"],
    *[
        "agq",
        "zi-random",
        "beta",
        "tweedie",
        "quasi-pql",
        "poisson-gamma",
        "splines",
        "mixedlm",
        "few-levels",
        "held",
        "prior",
    ],
]

if __name__ == "__main__":
    folder, held = Path(__file__).parent / f"v{VERSION}", {}
    folder.mkdir()
    for name in NAMES:
        result = fit_afresh(name)
        result.save(folder / f"{name}.mg")
        result.save(folder / f"{name}.bare.mg", remove_data=True)
        held[name] = {
            "params": result.params.to_dict(),
            "bse": result.bse.tolist(),
            "df_fe": result.df_fe.clip(upper=1e9).tolist(),
            "ranef": result.ranef()["value"].head().tolist(),
            "predict": result.predict(data_of(name).head()).to_numpy().tolist(),
        }
    lines = [f"{json.dumps(name)}: {json.dumps(values)}" for name, values in held.items()]
    (folder / "held.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
