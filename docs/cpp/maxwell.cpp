// Solves curl curl E - E = J in the unit cube with conducting walls, and prints the L2 error.
#include "edges.hpp"
#include "forms.h"

#include <cmath>
#include <cstdio>
#include <dolfinx.h>
#include <dolfinx/fem/petsc.h>
#include <dolfinx/la/petsc.h>

using namespace dolfinx;

static double maxwell_error(MPI_Comm comm, std::int64_t n)
{
  auto cube = std::make_shared<mesh::Mesh<double>>(mesh::create_box<double>(
      comm, {{{0, 0, 0}, {1, 1, 1}}}, {n, n, n}, mesh::CellType::tetrahedron));
  auto element = std::make_shared<const fem::FiniteElement<double>>(basix_tn::edges());
  auto V = std::make_shared<const fem::FunctionSpace<double>>(
      fem::create_functionspace(cube, element));
  auto E = std::make_shared<fem::Function<double>>(V);
  auto a = fem::create_form<double, double>(*form_forms_a, {V, V}, {}, {}, {}, {});
  auto L = fem::create_form<double, double>(*form_forms_L, {V}, {}, {}, {}, {});
  auto error
      = fem::create_form<double, double>(*form_forms_error, {}, {{"E", E}}, {}, {}, {}, cube);

  auto topology = cube->topology_mutable();
  topology->create_entities(2);
  topology->create_connectivity(2, 3);
  const fem::DirichletBC<double> walls(
      std::make_shared<const fem::Function<double>>(V),
      fem::locate_dofs_topological(*topology, *V->dofmap(), 2,
                                   mesh::exterior_facet_indices(*topology)));

  la::petsc::Matrix A(fem::petsc::create_matrix(a), false);
  auto add = la::petsc::Matrix::set_fn(A.mat(), ADD_VALUES);
  fem::assemble_matrix(add, a, {walls});
  fem::set_diagonal<double>(add, *V, {walls});
  A.apply(la::petsc::Matrix::AssemblyType::FINAL);

  // The walls' values are zero, so the load needs no lifting.
  la::Vector<double> load(V->dofmap()->index_map, 1);
  fem::assemble_vector(load.array(), L);
  load.scatter_rev(std::plus<double>());
  walls.set(load.array(), std::nullopt);

  la::petsc::options::set("ksp_type", "preonly");
  la::petsc::options::set("pc_type", "lu");
  la::petsc::options::set("pc_factor_mat_solver_type", "mumps");
  la::petsc::options::set("ksp_error_if_not_converged");
  la::petsc::KrylovSolver solver(comm);
  solver.set_from_options();
  solver.set_operator(A.mat());
  la::petsc::Vector b(la::petsc::create_vector_wrap(load), false);
  la::petsc::Vector x(la::petsc::create_vector_wrap(*E->x()), false);
  solver.solve(x.vec(), b.vec());
  E->x()->scatter_fwd();

  double square = fem::assemble_scalar(error);
  MPI_Allreduce(MPI_IN_PLACE, &square, 1, MPI_DOUBLE, MPI_SUM, comm);
  return std::sqrt(square);
}

int main(int argc, char** argv)
{
  PetscCall(PetscInitialize(&argc, &argv, nullptr, nullptr));
  spdlog::set_level(spdlog::level::warn);
  const double error = maxwell_error(PETSC_COMM_WORLD, 4);
  if (dolfinx::MPI::rank(PETSC_COMM_WORLD) == 0)
    std::printf("L2 error of E: %.10e\n", error);
  return PetscFinalize();
}
