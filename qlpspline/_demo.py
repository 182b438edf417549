"""`python -m qlpspline._demo`: fit the lynx and hare data, print the summary and save the plot."""

import matplotlib

from qlpspline.api.model import QLPSpline
from qlpspline.api.ode import ODE
from qlpspline.datasets import lynx_hare


def main() -> None:
    matplotlib.use("Agg")
    ode = ODE({"hare": "hare*(beta - zeta*lynx)", "lynx": "-lynx*(delta - eta*hare)"})
    results = QLPSpline(ode, lynx_hare(), time="year").fit()
    print(results.summary())
    results.plot().savefig("lynx_hare.png", dpi=120)
    print("\nSaved the plot as lynx_hare.png")


if __name__ == "__main__":
    main()
