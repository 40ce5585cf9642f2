"""A structural time series: monthly sales as a trend, a yearly pattern and the effect of promotions.

y[t]     = trend[t] + seasonal[t] + w promotion[t] + N(0, r)
trend[t] = trend[t-1] + slope + N(0, q)
seasonal = the first two harmonics of 12 months
"""

import gmengine as gm
from gmengine import parts

model = parts.trend(slope_noise=0) + parts.seasonal(12, harmonics=2, noise=0) + parts.regression("promotion")
graph = model.graph()

if __name__ == "__main__":
    import numpy as np

    rng, month = np.random.default_rng(0), np.arange(120)
    promotion = (rng.random(120) < 0.2).astype(float)
    trend = 100 + np.cumsum(rng.normal(0.5, 0.7, 120))
    sales = trend + 8 * np.sin(2 * np.pi * month / 12) + 5 * promotion + rng.normal(0, 1, 120)

    past = {"y": sales[:108], "promotion": promotion[:108]}
    fitted = gm.fit(graph, past, restarts=1).graph
    ahead = gm.forecast(fitted, past, 12, inputs={"promotion": promotion[108:]})["y"]

    print(f"A promotion adds {fitted.params['promotion->y'].item():.2f}; truly 5.")
    print(f"The trend grows by {gm.infer(fitted, past)['trend_slope'].mean[-1, 0]:.2f} a month; truly 0.5.")
    inside = np.abs(sales[108:] - ahead.mean[:, 0]) < 1.96 * ahead.std[:, 0]
    print(f"{inside.sum()} of the 12 held-out months are inside the forecast's 95% band.")
