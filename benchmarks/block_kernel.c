/* Sparse kernels that serve WIDTH shifts in one pass over K and M. Vectors are interleaved: x[row][shift]. */

#define WIDTH 8
typedef double block __attribute__((vector_size(8 * WIDTH), aligned(8)));

static inline block row_product(int from, int to, const int *column, const double *k, const double *m, block shift,
                                const block *x)
{
    block stiffness = {0}, mass = {0};
    for (int entry = from; entry < to; entry++) {
        stiffness += k[entry] * x[column[entry]];
        mass += m[entry] * x[column[entry]];
    }
    return stiffness + shift * mass;
}

/* y = (K + shift M) x */
void multiply(int rows, const int *start, const int *column, const double *k, const double *m, const block *shift,
              const block *x, block *y)
{
    for (int i = 0; i < rows; i++)
        y[i] = row_product(start[i], start[i + 1], column, k, m, *shift, x);
}

/* One symmetric Gauss-Seidel sweep on (K + shift M) x = b, from x. */
void sweep(int rows, const int *start, const int *column, const double *k, const double *m, const block *shift,
           const double *k_diagonal, const double *m_diagonal, const block *b, block *x)
{
    for (int step = 0; step < 2 * rows; step++) {
        int i = step < rows ? step : 2 * rows - 1 - step;
        block residual = b[i] - row_product(start[i], start[i + 1], column, k, m, *shift, x);
        x[i] += residual / (k_diagonal[i] + *shift * m_diagonal[i]);
    }
}

/* y += P x */
void transfer(int rows, const int *start, const int *column, const double *p, const block *x, block *y)
{
    for (int i = 0; i < rows; i++) {
        block sum = y[i];
        for (int entry = start[i]; entry < start[i + 1]; entry++)
            sum += p[entry] * x[column[entry]];
        y[i] = sum;
    }
}

/* sum = x . y, for each shift */
void dot(int rows, const block *x, const block *y, block *sum)
{
    block total = {0};
    for (int i = 0; i < rows; i++)
        total += x[i] * y[i];
    *sum = total;
}

/* y = a x + b y, for each shift */
void combine(int rows, const block *a, const block *x, const block *b, block *y)
{
    for (int i = 0; i < rows; i++)
        y[i] = *a * x[i] + *b * y[i];
}
