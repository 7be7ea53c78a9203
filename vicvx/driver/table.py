"""The iteration table of `verbose=True`."""


def print_row(
    nit: int, nfev: int, residual: float, gap: float, method: str, seconds: float
) -> None:
    if nit == 0:
        print(f"{'iter':>6} {'F evals':>8} {'residual':>10} {'gap':>10} {'seconds':>8}  method")
    print(f"{nit:6d} {nfev:8d} {residual:10.2e} {gap:10.2e} {seconds:8.3f}  {method}", flush=True)
