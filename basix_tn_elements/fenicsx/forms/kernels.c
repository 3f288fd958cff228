/* Cell kernels for DOLFINx, driven by tables. plans.py builds the records below, field by field.
 *
 * A term is B_test^T C B_trial, with B the reference basis or its derivative at the quadrature
 * points. C holds the coefficient and the geometry, and comes from a function that FFCx compiled.
 */
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { ROWS = 4, COLUMNS = 12, LANES = 4, VECTORS = COLUMNS / LANES, STACK = 4096 };

typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef void kernel(double *A, const double *w, const double *c, const double *x,
                    const int *entity, const uint8_t *permutation, void *data);

/* A function of FFCx's that numbers the coefficients and the constants in its own way. */
typedef struct {
  kernel *function;
  const int64_t *w_copies, *c_copies; /* pairs: where a piece starts, and its length */
  int64_t w_count, c_count;           /* a negative count passes the array on as it is */
} Call;

/* One block of the cell matrix. */
typedef struct {
  Call call;
  int64_t npoints, nvalues; /* C is [point][value] */
  int64_t row, column, nrows, ncolumns, symmetric;
  const double *tensors; /* if C is constant: [column panel][row panel][value][ROWS][COLUMNS] */
  const double *tests;   /* otherwise: [row panel][component][point][ROWS], with the weights, */
  const double *trials;  /* and [column panel][component][point][COLUMNS] */
  const int64_t *places; /* the value between a test and a trial component, or -1 */
  int64_t ntests, ntrials;
} Job;

typedef struct {
  const Job *jobs;
  const Call *others; /* FFCx's kernels for the same cells or facets */
  int64_t njobs, nothers;
  int64_t parts; /* doubles in a scalar: 1 or 2 */
  int64_t width; /* scalars in a row of A */
  int64_t room;  /* doubles of scratch space that any one job or call needs */
  int64_t calls;
} Plan;

static const double *repack(const double *from, const int64_t *copies, int64_t count, double **to) {
  if (count < 0) return from;
  const double *start = *to;
  for (int64_t i = 0; i < count; i++) {
    memcpy(*to, from + copies[2 * i], copies[2 * i + 1] * sizeof(double));
    *to += copies[2 * i + 1];
  }
  return start;
}

static void invoke(const Call *call, double *out, const double *w, const double *c, const double *x,
                   const int *entity, const uint8_t *permutation, double *scratch) {
  w = repack(w, call->w_copies, call->w_count, &scratch);
  c = repack(c, call->c_copies, call->c_count, &scratch);
  call->function(out, w, c, x, entity, permutation, NULL);
}

/* Add a tile to the block, and of a symmetric block its mirror image too. */
static inline void add_tile(const Job *job, const double *tile, int64_t i0, int64_t j0, double *block,
                            int64_t down, int64_t across) {
  int64_t rows = job->nrows - i0 < ROWS ? job->nrows - i0 : ROWS;
  int64_t columns = job->ncolumns - j0 < COLUMNS ? job->ncolumns - j0 : COLUMNS;
  for (int64_t i = 0; i < rows; i++) {
    double *row = block + (i0 + i) * down + j0 * across;
    if (across == 1 && columns == COLUMNS)
      for (int j = 0; j < COLUMNS; j += LANES) *(lanes *)(row + j) += *(const lanes *)(tile + i * COLUMNS + j);
    else
      for (int64_t j = 0; j < columns; j++) row[j * across] += tile[i * COLUMNS + j];
  }
  if (job->symmetric && i0 >= j0 + COLUMNS)
    for (int64_t j = 0; j < COLUMNS; j++)
      for (int64_t i = 0; i < rows; i++) block[(j0 + j) * down + (i0 + i) * across] += tile[i * COLUMNS + j];
}

/* Y[a][q] = sum over b of C[q][a][b] trials[b][q], for one panel of columns. */
static inline void weigh(const Job *job, const double *C, int64_t step, const lanes *trials, lanes *Y) {
  int64_t n = job->npoints;
  for (int64_t a = 0; a < job->ntests; a++)
    for (int64_t q = 0; q < n; q++) {
      lanes sums[VECTORS] = {{0}};
      for (int64_t b = 0; b < job->ntrials; b++) {
        int64_t place = job->places[a * job->ntrials + b];
        if (place < 0) continue;
        double value = C[(q * job->nvalues + place) * step];
        for (int v = 0; v < VECTORS; v++) sums[v] += value * trials[(b * n + q) * VECTORS + v];
      }
      for (int v = 0; v < VECTORS; v++) Y[(a * n + q) * VECTORS + v] = sums[v];
    }
}

/* One real part of a block; C and the block have `step` doubles from one scalar to the next. */
static void multiply(const Job *job, const double *C, int64_t step, double *block, int64_t down, lanes *Y) {
  int64_t depth = job->ntests * job->npoints, panels = (job->ncolumns + COLUMNS - 1) / COLUMNS;
  for (int64_t panel = 0; panel < panels; panel++) {
    int64_t j0 = panel * COLUMNS;
    if (!job->tensors)
      weigh(job, C, step, (const lanes *)job->trials + panel * job->ntrials * job->npoints * VECTORS, Y);
    for (int64_t i0 = job->symmetric ? j0 : 0; i0 < job->nrows; i0 += ROWS) {
      lanes sums[ROWS * VECTORS], tile[ROWS * VECTORS];
      for (int i = 0; i < ROWS * VECTORS; i++) sums[i] = (lanes){0};
      if (job->tensors) {
        int64_t number = panel * ((job->nrows + ROWS - 1) / ROWS) + i0 / ROWS;
        const lanes *tensor = (const lanes *)job->tensors + number * job->nvalues * ROWS * VECTORS;
        for (int64_t k = 0; k < job->nvalues; k++, tensor += ROWS * VECTORS)
          for (int i = 0; i < ROWS * VECTORS; i++) sums[i] += C[k * step] * tensor[i];
      } else {
        const double *tests = job->tests + i0 * depth;
        for (int64_t k = 0; k < depth; k++)
          for (int i = 0; i < ROWS; i++)
            for (int v = 0; v < VECTORS; v++) sums[i * VECTORS + v] += tests[k * ROWS + i] * Y[k * VECTORS + v];
      }
      for (int i = 0; i < ROWS * VECTORS; i++) tile[i] = sums[i];
      add_tile(job, (const double *)tile, i0, j0, block, down, step);
    }
  }
}

__attribute__((noinline)) static void run(Plan *plan, double *A, const double *w, const double *c, const double *x,
                const int *entity, const uint8_t *permutation) {
  double stack[STACK] __attribute__((aligned(64)));
  double *heap = plan->room > STACK ? malloc((plan->room + 8) * sizeof(double)) : NULL;
  if (plan->room > STACK && !heap) abort();
  double *scratch = heap ? heap + (8 - (uintptr_t)heap / 8 % 8) % 8 : stack;
  int64_t parts = plan->parts;
  plan->calls++;
  for (int64_t i = 0; i < plan->nothers; i++) invoke(plan->others + i, A, w, c, x, entity, permutation, scratch);
  for (const Job *job = plan->jobs; job < plan->jobs + plan->njobs; job++) {
    int64_t size = job->npoints * job->nvalues * parts;
    double *C = scratch + job->ntests * job->npoints * COLUMNS;
    memset(C, 0, size * sizeof(double));
    invoke(&job->call, C, w, c, x, entity, permutation, C + size);
    for (int64_t part = 0; part < parts; part++) {
      int64_t first = part;
      while (first < size && C[first] == 0) first += parts;
      double *block = A + (job->row * plan->width + job->column) * parts + part;
      if (first < size) multiply(job, C + part, parts, block, plan->width * parts, (lanes *)scratch);
    }
  }
  free(heap);
}

/* DOLFINx passes a kernel no data of its own, so each plan needs an entry point of its own. */
Plan *plans[64];

#define ENTRY(i, j)                                                                          \
  void entry_##i##j(double *A, const double *w, const double *c, const double *x,            \
                    const int *entity, const uint8_t *permutation, void *data) {             \
    run(plans[8 * i + j], A, w, c, x, entity, permutation);                                  \
  }
#define ENTRIES(i) ENTRY(i, 0) ENTRY(i, 1) ENTRY(i, 2) ENTRY(i, 3) ENTRY(i, 4) ENTRY(i, 5) ENTRY(i, 6) ENTRY(i, 7)
ENTRIES(0) ENTRIES(1) ENTRIES(2) ENTRIES(3) ENTRIES(4) ENTRIES(5) ENTRIES(6) ENTRIES(7)
