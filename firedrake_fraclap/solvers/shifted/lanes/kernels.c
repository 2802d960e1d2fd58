/* The loops of CG and of a V-cycle for eight shifts at once, on the rows of one rank.

   A vector holds a number for each shift, a lane, in every row. The entries of A = K + shift M are formed as they are
   used, so one pass over K and M serves all lanes. The rows of other ranks, the ghosts, follow this rank's own.
   Of this rank's own block only the lower triangle is stored: row i gathers from the rows before it, and scatters to them.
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

/* K and M, or a part of them, in compressed rows. */
typedef struct {
    int64_t rows;
    int32_t *start, *column;
    double *k, *m;
} CompressedRows;

typedef struct {
    int32_t column;
    float k, m;
} Entry;

typedef struct {
    int32_t *start;
    Entry *entries;
} Rows;

/* One level of the cycle, with A = lower + pivots + lower^T + outer. `rest` is zero between the loops that use it. */
typedef struct {
    int64_t rows;
    Rows lower, outer;
    Entry *pivots;
    const FloatPart *shifts;
    Floats *load, *x, *rest;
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
   those entries and -E, goes into `outer`. */
void split(const CompressedRows *A, double k_scale, double m_scale, Level *level)
{
    int32_t lower = 0, outer = 0;
    level->lower.start[0] = level->outer.start[0] = 0;
    for (int32_t i = 0; i < A->rows; i++) {
        Entry pivot = {i, 0, 0}, gain = {i, 0, 0};
        for (int32_t j = A->start[i]; j < A->start[i + 1]; j++) {
            Entry entry = {A->column[j], k_scale * A->k[j], m_scale * A->m[j]};
            if (entry.column < i)
                level->lower.entries[lower++] = entry;
            else if (entry.column == i)
                pivot = entry;
            else if (entry.column >= A->rows) {
                level->outer.entries[outer++] = entry;
                gain.k += fabsf(entry.k) / 2;
                gain.m += fabsf(entry.m) / 2;
            }
        }
        if (gain.k > 0 || gain.m > 0)
            level->outer.entries[outer++] = (Entry){i, -gain.k, -gain.m};
        level->pivots[i] = (Entry){i, pivot.k + gain.k, pivot.m + gain.m};
        level->lower.start[i + 1] = lower;
        level->outer.start[i + 1] = outer;
    }
}

static inline void append(CompressedRows *A, int32_t i, int32_t column, double k, double m)
{
    const int32_t j = A->start[i + 1]++;
    A->column[j] = column, A->k[j] = k, A->m[j] = m;
}

/* A = half + half^T + outer, where `outer` has the ghost columns. Each row of `half` ends with its diagonal entry. */
void halve(const CompressedRows *A, CompressedRows *half, CompressedRows *outer)
{
    half->start[0] = outer->start[0] = 0;
    for (int32_t i = 0; i < A->rows; i++) {
        double k = 0, m = 0;
        half->start[i + 1] = half->start[i];
        outer->start[i + 1] = outer->start[i];
        for (int32_t j = A->start[i]; j < A->start[i + 1]; j++)
            if (A->column[j] == i)
                k = A->k[j], m = A->m[j];
            else if (A->column[j] < i || A->column[j] >= A->rows)
                append(A->column[j] < i ? half : outer, i, A->column[j], A->k[j], A->m[j]);
        append(half, i, i, k / 2, m / 2);
    }
}

/* ---- The cycle, in floats ---- */

/* The sweeps copy their level, so that the compiler knows that no store changes its pointers. */

/* sum -= (row i) x */
static inline void gather(Floats sum, Rows rows, int64_t i, const Floats shifts, const Floats *x)
{
    for (int64_t j = rows.start[i]; j < rows.start[i + 1]; j++) {
        const Entry entry = rows.entries[j];
        EACH_FLOAT_PART(h) sum[h] -= (entry.k + shifts[h] * entry.m) * x[entry.column][h];
    }
}

/* rest -= (row i)^T value */
static inline void scatter(Floats *rest, Rows rows, int64_t i, const Floats shifts, const Floats value)
{
    for (int64_t j = rows.start[i + 1] - 1, first = rows.start[i]; j >= first; j--) {
        const Entry entry = rows.entries[j];
        EACH_FLOAT_PART(h) rest[entry.column][h] -= (entry.k + shifts[h] * entry.m) * value[h];
    }
}

/* sum /= pivot */
static inline void relax(Floats sum, Entry pivot, const Floats shifts)
{
    EACH_FLOAT_PART(h) sum[h] = sum[h] * (1 / (pivot.k + shifts[h] * pivot.m)) + FLOOR;
}

/* Forward Gauss-Seidel from zero: (pivots + lower) x = load. An update, unless it is null, makes that load on the way.
   If it is wanted, `rest` gets the residual -lower^T x.

   A sweep mostly waits for its last result, so work on other vectors costs little here and in sweep_up. */
void sweep_down(const Level *given, const Update *update, int64_t wants_residual)
{
    const Level level = *given;
    const Update step = update ? *update : (Update){0};
    Floats shifts;
    EACH_FLOAT_PART(h) shifts[h] = level.shifts[h];
    for (int64_t i = 0; i < level.rows; i++) {
        if (update)
            EACH_DOUBLE_PART(h) {
                const DoublePart r = step.r[i][h] -= step.alpha[h] * step.q[i][h];
                ((NarrowPart *)level.load[i])[h] = narrow(step.scale[h] * r);
            }
        Floats sum;
        EACH_FLOAT_PART(h) sum[h] = level.load[i][h];
        gather(sum, level.lower, i, shifts, level.x);
        relax(sum, level.pivots[i], shifts);
        EACH_FLOAT_PART(h) level.x[i][h] = sum[h];
        if (wants_residual)
            scatter(level.rest, level.lower, i, shifts, sum);
    }
}

/* rest -= outer x */
void subtract_outer(const Level *level)
{
    for (int64_t i = 0; i < level->rows; i++)
        gather(level->rest[i], level->outer, i, level->shifts, level->x);
}

/* coarse_load += P^T rest */
void restrict_residual(const Level *level, const Interpolation *P, Floats *coarse_load)
{
    for (int64_t i = 0; i < level->rows; i++) {
        Floats residual;
        EACH_FLOAT_PART(h) residual[h] = level->rest[i][h], level->rest[i][h] = (FloatPart){0};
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

/* Backward Gauss-Seidel, the adjoint of sweep_down, for the load plus `rest`, and then pairing = load . x */
void sweep_up(const Level *given, Doubles pairing)
{
    const Level level = *given;
    Floats shifts;
    EACH_FLOAT_PART(h) shifts[h] = level.shifts[h];
    Doubles total = {0};
    for (int64_t i = level.rows - 1; i >= 0; i--) {
        Floats sum;
        EACH_FLOAT_PART(h) sum[h] = level.load[i][h];
        gather(sum, level.lower, i, shifts, level.x);
        EACH_FLOAT_PART(h) sum[h] += level.rest[i][h], level.rest[i][h] = (FloatPart){0};
        relax(sum, level.pivots[i], shifts);
        EACH_FLOAT_PART(h) level.x[i][h] = sum[h];
        scatter(level.rest, level.lower, i, shifts, sum);
        const NarrowPart *load = (const NarrowPart *)level.load[i], *x = (const NarrowPart *)level.x[i];
        EACH_DOUBLE_PART(h) total[h] += widen(load[h]) * widen(x[h]);
    }
    EACH_DOUBLE_PART(h) pairing[h] = total[h];
}

/* ---- CG, in doubles. The direction p is stored in floats, but used as it is stored, so r stays b - A x. ---- */

/* x += alpha p */
void update_solution(int64_t rows, Doubles *x, const Doubles alpha, const Narrow *p)
{
    for (int64_t i = 0; i < rows; i++)
        EACH_DOUBLE_PART(h) x[i][h] += alpha[h] * widen(p[i][h]);
}

/* x += alpha p, and p = z + beta p. Then q = (half + half^T) p, and curvature = p . q */
void advance(const CompressedRows *half, const Doubles given_shifts, Doubles *x, const Doubles alpha, Narrow *p,
             const Narrow *z, const Doubles beta, Doubles *q, Doubles curvature)
{
    const CompressedRows A = *half;
    Doubles shifts, total = {0};
    EACH_DOUBLE_PART(h) shifts[h] = given_shifts[h];
    for (int64_t i = 0; i < A.rows; i++) {
        Doubles own, sum = {0};
        EACH_DOUBLE_PART(h) {
            const DoublePart old = widen(p[i][h]);
            x[i][h] += alpha[h] * old;
            own[h] = widen(p[i][h] = narrow(widen(z[i][h]) + beta[h] * old));
        }
        const int64_t last = A.start[i + 1] - 1;
        for (int64_t j = A.start[i]; j < last; j++) {
            const int64_t column = A.column[j];
            const double k = A.k[j], m = A.m[j];
            EACH_DOUBLE_PART(h) {
                const DoublePart entry = k + shifts[h] * m;
                sum[h] += entry * widen(p[column][h]);
                q[column][h] += entry * own[h];
            }
        }
        EACH_DOUBLE_PART(h) {
            const DoublePart diagonal = (A.k[last] + shifts[h] * A.m[last]) * own[h];
            q[i][h] = sum[h] + 2 * diagonal;
            total[h] += (sum[h] + diagonal) * own[h];
        }
    }
    EACH_DOUBLE_PART(h) curvature[h] = 2 * total[h];
}

/* q += outer p, and curvature += p . outer p */
void add_outer(const CompressedRows *A, const Doubles shifts, const Narrow *p, Doubles *q, Doubles curvature)
{
    for (int64_t i = 0; i < A->rows; i++)
        for (int64_t j = A->start[i]; j < A->start[i + 1]; j++)
            EACH_DOUBLE_PART(h) {
                const DoublePart term = (A->k[j] + shifts[h] * A->m[j]) * widen(p[A->column[j]][h]);
                q[i][h] += term;
                curvature[h] += term * widen(p[i][h]);
            }
}

/* The Galerkin projections on the lanes of x: stiffness += x^T K x, and mass += x^T M x */
void project(const CompressedRows *A, const Doubles *x, Doubles *restrict stiffness, Doubles *restrict mass)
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
