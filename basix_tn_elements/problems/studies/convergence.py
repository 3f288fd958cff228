"""The convergence studies of the paper's section 7."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from itertools import product
from math import log
from typing import Any

from tqdm import tqdm

from basix_tn_elements.assembly.functionals import l2_error
from basix_tn_elements.core.lagrange import as_degree
from basix_tn_elements.meshes.mesh import Mesh
from basix_tn_elements.problems.darcy.mixed import solve_mixed_poisson
from basix_tn_elements.problems.maxwell.time_harmonic import solve_maxwell
from basix_tn_elements.problems.studies import exact_solutions
from basix_tn_elements.problems.studies.with_dolfinx import run_dolfinx
from basix_tn_elements.solvers.choice import Options
from basix_tn_elements.support.arrays import as_integer
from basix_tn_elements.support.tables import Table, Tabular

# The expected rate of each field is the degree plus this.
EXTRA_ORDER = {"u": 1, "p": 0, "E": 1, "curl_E": 0}
MAX_N = 256


@dataclass(frozen=True)
class Study(Tabular):
    """The result of `convergence_study`; it prints as a table with the observed rates.

    Attributes:
        problem: "mixed-poisson" or "maxwell".
        records: One ``{"problem", "degree", "n", "dofs", "errors": {field: value}}`` for each run.
    """

    problem: str
    records: list[dict[str, Any]]

    def rates(self) -> list[dict[str, float]]:
        """Return each record's rates against the one before; empty on a degree's first mesh."""
        rates: list[dict[str, float]] = []
        for before, now in zip([None, *self.records], self.records, strict=False):
            rates.append({})
            if before and before["degree"] == now["degree"]:
                for field, error in now["errors"].items():
                    rates[-1][field] = log(before["errors"][field] / error, now["n"] / before["n"])
        return rates

    def _table(self) -> Table:
        fields = list(self.records[0]["errors"])
        rows = []
        for record, rates in zip(self.records, self.rates(), strict=True):
            rows.append([str(record[key]) for key in ("degree", "n", "dofs")])
            for field in fields:
                rows[-1] += [
                    f"{record['errors'][field]:.4e}",
                    f"{rates[field]:.2f}" if rates else "-",
                ]
        header = ["degree", "n", "dofs"]
        for field in fields:
            header += [f"error {field}", "rate"]
        return Table(f"{self.problem}: L2 errors on n × n × n cubes", header, rows)


def convergence_study(
    problem: str,
    degrees: Iterable[int] | int = (2, 3, 4),
    ns: Iterable[int] | int = (1, 2, 4),
    *,
    backend: str = "scipy",
    solver: str = "auto",
    progress: bool = False,
) -> Study:
    """Solve one of the paper's examples on ``Mesh.unit_cube(n)`` for each degree and each n.

    Args:
        problem: "mixed-poisson" or "maxwell".
        degrees: The degrees; each is run once, in rising order.
        ns: The numbers of cubes along an edge, likewise.
        backend: "scipy", or "dolfinx" for UFL and PETSc on all MPI ranks.
        solver: "auto", "direct" or "iterative". Errors at high degree are small, so an iteration
            goes to 1e-11.
        progress: Show a progress bar, if standard error is a terminal.
    """
    if problem not in ("mixed-poisson", "maxwell"):
        raise ValueError(f"problem must be 'mixed-poisson' or 'maxwell', not {problem!r}")
    if backend not in ("scipy", "dolfinx"):
        raise ValueError(f"backend must be 'scipy' or 'dolfinx', not {backend!r}")
    options = Options(solver, 1e-11)
    degrees, ns = (given if isinstance(given, Iterable) else [given] for given in (degrees, ns))
    runs = list(
        product(
            sorted({as_degree(degree, 3) for degree in degrees}),
            sorted({as_integer(n, "n", 1, MAX_N) for n in ns}),
        )
    )
    if not runs:
        raise ValueError("a study needs at least one degree and one n")
    records = []
    hidden = None if progress else True  # None leaves it to whether there is a terminal
    for degree, n in tqdm(runs, problem, leave=False, unit="solve", disable=hidden):
        dofs, errors = (run_dolfinx if backend == "dolfinx" else _run_scipy)(
            problem, degree, n, options
        )
        records.append(
            {"problem": problem, "degree": degree, "n": n, "dofs": dofs, "errors": errors}
        )
    return Study(problem, records)


def _run_scipy(problem: str, degree: int, n: int, options: Options) -> tuple[int, dict[str, float]]:
    mesh, chosen = Mesh.unit_cube(n), asdict(options)
    if problem == "maxwell":
        V, E = solve_maxwell(mesh, degree, exact_solutions.maxwell_source, **chosen)
        curl = l2_error(V, E, exact_solutions.electric_curl, derivative="curl")
        return V.ndofs, {"E": l2_error(V, E, exact_solutions.electric_field), "curl_E": curl}
    V, Q, u, p = solve_mixed_poisson(
        mesh, degree, exact_solutions.poisson_source, pressure=exact_solutions.pressure, **chosen
    )
    errors = {
        "u": l2_error(V, u, exact_solutions.velocity),
        "p": l2_error(Q, p, exact_solutions.pressure),
    }
    return V.ndofs + Q.ndofs, errors
