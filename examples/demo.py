"""Ten thousand ways in which the 1978 influenza outbreak in a boarding school could have gone."""

import time
from importlib.resources import files

import kermack as km

RUNS, FIGURE = 10_000, "demo.png"

model = km.load("boarding-school")
began = time.perf_counter()
runs = km.simulate(model, method="exact", replicates=RUNS, every=0.1, seed=1978)
print(f"{model.name}: {RUNS:,} exact runs in {time.perf_counter() - began:.2f} s, with compiling")

end = runs.isel(time=-1)
fizzled = (end["I"] == 0) & (end["S"] >= 0.9 * model.parameters["N"])
chance = float(fizzled.mean())
margin = 1.96 * (chance * (1 - chance) / RUNS) ** 0.5
print(f"\nChance that it fizzles, with at most 10% of the boys infected: {chance:.1%}")
print(f"  (95% interval {chance - margin:.1%} to {chance + margin:.1%})")

outbreaks = runs.sel(replicate=~fizzled.values)
levels = [0.05, 0.5, 0.95]
size = outbreaks["bed"].max("time").quantile(levels).values
day = outbreaks["bed"].idxmax("time").quantile(levels).values
print("If it takes off, the median and the interval that holds 90% of the runs:")
print(f"  peak size  {size[1]:.0f} boys in bed ({size[0]:.0f} to {size[2]:.0f})")
print(f"  peak day   {day[1]:.1f} ({day[0]:.1f} to {day[2]:.1f})")

km.plot(
    outbreaks.assign_attrs(name=f"{model.name}: the outbreaks that took off"),
    variables="bed",
    ode=km.simulate(model, method="ode", every=0.1),
    data=files("kermack") / "library" / "boarding-school.csv",
    file=FIGURE,
)
print(f"\nWrote {FIGURE}: the bands, some single runs, the ODE and the real counts.")
