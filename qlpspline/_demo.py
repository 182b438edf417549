"""`python -m qlpspline._demo`: fit the lynx and hare data, print the summary and save the plot."""

import qlpspline as qp


def main() -> None:
    import matplotlib

    matplotlib.use("Agg")
    ode = qp.ODE({"hare": "hare*(beta - zeta*lynx)", "lynx": "-lynx*(delta - eta*hare)"})
    results = qp.QLPSpline(ode, qp.datasets.lynx_hare(), time="year").fit()
    print(results.summary())
    results.plot().savefig("lynx_hare.png", dpi=120)
    print("\nSaved the plot as lynx_hare.png")


if __name__ == "__main__":
    main()
