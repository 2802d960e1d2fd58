/* The loops of CG and of a V-cycle for eight shifts at once, on the rows of one rank.

   A vector holds a number for each shift, a lane, in every row. The entries of A = K + shift M are formed as they are
   used, so one pass over K and M serves all lanes. The rows of other ranks, the ghosts, follow this rank's own.
   Nothing here communicates or allocates. Every vector must be aligned to 64 bytes. */

#include <math.h>
#include <stdint.h>

#define LANES 8

/* A row is split into parts that fit the processor's registers, for compilers keep wider vectors in memory. */
#if defined(__AVX512F__)
#define FLOATS_IN_PART 8
#define DOUBLES_IN_PART 8
#elif defined(__AVX__)
#define FLOATS_IN_PART 8
#define DOUBLES_IN_PART 4
#else /* NEON, SSE2 */
#define FLOATS_IN_PART 4
#define DOUBLES_IN_PART 2
#endif

typedef float FloatPart __attribute__((vector_size(4 * FLOATS_IN_PART)));
typedef double DoublePart __attribute__((vector_size(8 * DOUBLES_IN_PART)));
typedef float NarrowPart __attribute__((vector_size(4 * DOUBLES_IN_PART))); /* a DoublePart's lanes, in floats */

typedef FloatPart Floats[LANES / FLOATS_IN_PART];
typedef DoublePart Doubles[LANES / DOUBLES_IN_PART];
typedef NarrowPart Narrow[LANES / DOUBLES_IN_PART];

#define EACH_FLOAT_PART(h) for (int h = 0; h < LANES / FLOATS_IN_PART; h++)
#define EACH_DOUBLE_PART(h) for (int h = 0; h < LANES / DOUBLES_IN_PART; h++)

static inline DoublePart widen(NarrowPart narrow)
{
    DoublePart wide;
    for (int w = 0; w < DOUBLES_IN_PART; w++) /* GCC makes slower code of __builtin_convertvector */
        wide[w] = narrow[w];
    return wide;
}

static inline NarrowPart narrow(DoublePart wide) { return __builtin_convertvector(wide, NarrowPart); }

/* A sweep decays exponentially away from its load. Adding this keeps it out of the denormal numbers, which are slow,
   without a change of the floating-point mode. The vectors are scaled so that it is far below their rounding. */
static const float FLOOR = 1e-24f;

/* ---- The data. kernels.py declares the same structures. ---- */

/* K and M in compressed rows. */
typedef struct {
    int64_t rows;
    const int32_t *start, *column;
    const double *k, *m;
} Matrices;

typedef struct {
    int32_t column;
    float k, m;
} Entry;

typedef struct {
    int32_t *start;
    Entry *entries;
} Triangle;

/* One level of the cycle, with A = lower + pivots + upper. */
typedef struct {
    int64_t rows;
    Triangle lower, upper;
    Entry *pivots;
    const FloatPart *shifts;
    Floats *load, *x;
} Level;

/* The interpolation P from the next coarser level, in compressed rows. */
typedef struct {
    const int32_t *start, *column;
    const float *weight;
} Interpolation;

/* A step of CG's residual: r -= alpha q, after which the finest level's load is scale r. */
typedef struct {
    Doubles *r;
    const Doubles *q;
    const DoublePart *alpha, *scale;
} Update;

/* ---- Set-up ---- */

/* Fill a level with k_scale K and m_scale M.

   A sweep uses old values for the ghosts, and could then diverge. So each pivot gains E, half the absolute sum of the
   row's entries in ghost columns: the l1 smoother of Baker, Falgout, Kolev and Yang. What the sweep treats as old,
   those entries and -E, goes into `upper`. */
void split(const Matrices *A, double k_scale, double m_scale, Level *level)
{
    int32_t lower = 0, upper = 0;
    level->lower.start[0] = level->upper.start[0] = 0;
    for (int32_t i = 0; i < A->rows; i++) {
        Entry pivot = {i, 0, 0}, gain = {i, 0, 0};
        for (int32_t j = A->start[i]; j < A->start[i + 1]; j++) {
            Entry entry = {A->column[j], k_scale * A->k[j], m_scale * A->m[j]};
            if (entry.column < i)
                level->lower.entries[lower++] = entry;
            else if (entry.column > i)
                level->upper.entries[upper++] = entry;
            else
                pivot = entry;
            if (entry.column >= A->rows) {
                gain.k += fabsf(entry.k) / 2;
                gain.m += fabsf(entry.m) / 2;
            }
        }
        if (gain.k > 0 || gain.m > 0)
            level->upper.entries[upper++] = (Entry){i, -gain.k, -gain.m};
        level->pivots[i] = (Entry){i, pivot.k + gain.k, pivot.m + gain.m};
        level->lower.start[i + 1] = lower;
        level->upper.start[i + 1] = upper;
    }
}

/* ---- The cycle, in floats ---- */

/* sum -= entry x */
static inline void subtract(Floats sum, const Level *level, Entry entry)
{
    EACH_FLOAT_PART(h) sum[h] -= (entry.k + level->shifts[h] * entry.m) * level->x[entry.column][h];
}

/* sum -= (row i of the triangle) x. A sweep reads the entries in its own direction. That suits the prefetcher, and the
   neighbour that it has only just written comes last. */
static inline void subtract_forwards(Floats sum, const Level *level, const Triangle *triangle, int64_t i)
{
    for (int64_t j = triangle->start[i]; j < triangle->start[i + 1]; j++)
        subtract(sum, level, triangle->entries[j]);
}

static inline void subtract_backwards(Floats sum, const Level *level, const Triangle *triangle, int64_t i)
{
    for (int64_t j = triangle->start[i + 1] - 1; j >= triangle->start[i]; j--)
        subtract(sum, level, triangle->entries[j]);
}

/* x[i] = sum / pivot */
static inline void relax(const Floats sum, const Level *level, int64_t i)
{
    const Entry pivot = level->pivots[i];
    EACH_FLOAT_PART(h) level->x[i][h] = sum[h] * (1 / (pivot.k + level->shifts[h] * pivot.m)) + FLOOR;
}

/* Forward Gauss-Seidel from zero: (pivots + lower) x = load. An update, unless it is null, makes that load on the way.

   A sweep mostly waits for its last result, so work on other vectors costs little here and in sweep_up. */
void sweep_down(const Level *level, const Update *update)
{
    for (int64_t i = 0; i < level->rows; i++) {
        if (update)
            EACH_DOUBLE_PART(h) {
                const DoublePart r = update->r[i][h] -= update->alpha[h] * update->q[i][h];
                ((NarrowPart *)level->load[i])[h] = narrow(update->scale[h] * r);
            }
        Floats sum;
        EACH_FLOAT_PART(h) sum[h] = level->load[i][h];
        subtract_forwards(sum, level, &level->lower, i);
        relax(sum, level, i);
    }
}

/* coarse_load += P^T residual. After sweep_down the residual is -upper x, so it is never stored. */
void restrict_residual(const Level *level, const Interpolation *P, Floats *coarse_load)
{
    for (int64_t i = 0; i < level->rows; i++) {
        Floats residual = {0};
        subtract_forwards(residual, level, &level->upper, i);
        for (int64_t j = P->start[i]; j < P->start[i + 1]; j++)
            EACH_FLOAT_PART(h) coarse_load[P->column[j]][h] += P->weight[j] * residual[h];
    }
}

/* x += P coarse_x */
void add_correction(const Level *level, const Interpolation *P, const Floats *coarse_x)
{
    for (int64_t i = 0; i < level->rows; i++) {
        Floats sum = {0};
        for (int64_t j = P->start[i]; j < P->start[i + 1]; j++)
            EACH_FLOAT_PART(h) sum[h] += P->weight[j] * coarse_x[P->column[j]][h];
        EACH_FLOAT_PART(h) level->x[i][h] += sum[h];
    }
}

/* Backward Gauss-Seidel, the adjoint of sweep_down, and then pairing = load . x */
void sweep_up(const Level *level, Doubles pairing)
{
    Doubles total = {0};
    for (int64_t i = level->rows - 1; i >= 0; i--) {
        Floats sum;
        EACH_FLOAT_PART(h) sum[h] = level->load[i][h];
        subtract_backwards(sum, level, &level->lower, i);
        subtract_backwards(sum, level, &level->upper, i);
        relax(sum, level, i);
        const NarrowPart *load = (const NarrowPart *)level->load[i], *x = (const NarrowPart *)level->x[i];
        EACH_DOUBLE_PART(h) total[h] += widen(load[h]) * widen(x[h]);
    }
    EACH_DOUBLE_PART(h) pairing[h] = total[h];
}

/* ---- CG, in doubles. The direction p is stored in floats, but used as it is stored, so r stays b - A x. ---- */

/* x += alpha p, and then p = z + beta p */
void update_solution(int64_t rows, Doubles *x, const Doubles alpha, Narrow *p, const Narrow *z, const Doubles beta)
{
    for (int64_t i = 0; i < rows; i++)
        EACH_DOUBLE_PART(h) {
            const DoublePart old = widen(p[i][h]);
            x[i][h] += alpha[h] * old;
            p[i][h] = narrow(widen(z[i][h]) + beta[h] * old);
        }
}

/* q = (K + shift M) p, and curvature = p . q */
void multiply(const Matrices *A, const Doubles shifts, const Narrow *p, Doubles *q, Doubles curvature)
{
    Doubles total = {0};
    for (int64_t i = 0; i < A->rows; i++) {
        Doubles sum = {0};
        for (int64_t j = A->start[i]; j < A->start[i + 1]; j++)
            EACH_DOUBLE_PART(h) sum[h] += (A->k[j] + shifts[h] * A->m[j]) * widen(p[A->column[j]][h]);
        EACH_DOUBLE_PART(h) {
            q[i][h] = sum[h];
            total[h] += sum[h] * widen(p[i][h]);
        }
    }
    EACH_DOUBLE_PART(h) curvature[h] = total[h];
}

/* The Galerkin projections on the lanes of x: stiffness += x^T K x, and mass += x^T M x */
void project(const Matrices *A, const Doubles *x, Doubles *restrict stiffness, Doubles *restrict mass)
{
    for (int64_t i = 0; i < A->rows; i++) {
        Doubles force = {0}, inertia = {0};
        for (int64_t j = A->start[i]; j < A->start[i + 1]; j++)
            EACH_DOUBLE_PART(h) {
                force[h] += A->k[j] * x[A->column[j]][h];
                inertia[h] += A->m[j] * x[A->column[j]][h];
            }
        const double *own = (const double *)x[i];
        for (int w = 0; w < LANES; w++)
            EACH_DOUBLE_PART(h) {
                stiffness[w][h] += own[w] * force[h];
                mass[w][h] += own[w] * inertia[h];
            }
    }
}

/* squares = x . (weights x) */
void weigh(int64_t rows, const Doubles *x, const double *weights, Doubles squares)
{
    Doubles total = {0};
    for (int64_t i = 0; i < rows; i++)
        EACH_DOUBLE_PART(h) total[h] += weights[i] * x[i][h] * x[i][h];
    EACH_DOUBLE_PART(h) squares[h] = total[h];
}
