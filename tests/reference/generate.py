"""Write the JSON files here again, which needs R: python tests/reference/generate.py"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parent))

if __name__ == "__main__":
    from simulated import imputed, panel, repeated

    with tempfile.TemporaryDirectory() as folder:
        panel().to_csv(Path(folder) / "panel.csv", index=False, float_format="%.17g")
        repeated().to_csv(Path(folder) / "repeated.csv", index=False, float_format="%.17g")
        datasets = HERE.parents[1] / "mixedglm" / "datasets"
        subprocess.run(["Rscript", HERE / "generate.R", folder, datasets, HERE / "values.json"], check=True)
        subprocess.run(["Rscript", HERE / "residuals.R", folder, HERE / "residuals.json"], check=True)
        subprocess.run(["Rscript", HERE / "categories.R", folder, HERE / "categories.json"], check=True)
        for at, data in enumerate(imputed(panel(), ["x", "f"]), 1):
            data.to_csv(Path(folder) / f"imputed{at}.csv", index=False, float_format="%.17g")
        subprocess.run(["Rscript", HERE / "pooled.R", folder, HERE / "pooled.json"], check=True)
    values = json.loads((HERE / "values.json").read_text())
    parts = [
        f'"{topic}": {{\n' + ",\n".join(f'  "{name}": {json.dumps(item)}' for name, item in items.items()) + "\n}"
        for topic, items in values.items()
    ]
    (HERE / "values.json").write_text("{" + ",\n".join(parts) + "}\n")
