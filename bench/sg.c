/* The baseline for the sweep engine: the inequality of `sg` by hand, for the compiler to vectorise.
   REAL is double or float. In float it bounds no error and redoes nothing, so some of its answers are wrong. */
#include <tgmath.h>

#define UNROLLED _Pragma("GCC unroll 8") for

#define BLOCK 64

static void block(const REAL *restrict theta, const REAL *restrict P, const REAL *restrict X, REAL epsilon,
                  const REAL columns[restrict 5][BLOCK], REAL *restrict pivots) {
    const REAL inertia = 1 / theta[0], damping = theta[1] / theta[0], field = 1 / theta[2];
    const REAL reaction = (theta[3] - theta[4]) / theta[2], bd = 1 / theta[4], bq = 1 / theta[5];
    for (int k = 0; k < BLOCK; k++) {
        const REAL z[5] = {columns[0][k], columns[1][k], columns[2][k], columns[3][k], columns[4][k]};
        /* Written as two sines, so that the compiler calls the vector library and not the scalar sincos. */
        const REAL s = sin(z[0]), c = sin(z[0] + (REAL)M_PI_2);
        const REAL Vd = c * z[3] + s * z[4], Vq = c * z[4] - s * z[3], Id = -Vq * bq, Iq = (Vd - z[2]) * bd;
        const REAL dVd[5] = {Vq, 0, 0, c, s}, dVq[5] = {-Vd, 0, 0, -s, c};
        REAL F[3][5], W[4][5], PF[3][5], XW[4][5], M[5][5];
        UNROLLED (int j = 0; j < 5; j++) {
            const REAL dId = -dVq[j] * bq, dIq = (dVd[j] - (j == 2)) * bd;
            F[0][j] = j == 1;
            F[1][j] = -(dVd[j] * Id + Vd * dId + dVq[j] * Iq + Vq * dIq) * inertia - (j == 1) * damping;
            F[2][j] = reaction * dIq - (j == 2) * field;
            const REAL d = dId - (j == 0) * Iq, q = dIq + (j == 0) * Id;
            W[0][j] = j == 3, W[1][j] = j == 4, W[2][j] = s * q - c * d, W[3][j] = -s * d - c * q;
            UNROLLED (int i = 0; i < 3; i++)
                PF[i][j] = P[3 * i] * F[0][j] + P[3 * i + 1] * F[1][j] + P[3 * i + 2] * F[2][j];
            UNROLLED (int i = 0; i < 4; i++)
                XW[i][j] = X[4 * i] * W[0][j] + X[4 * i + 1] * W[1][j] + X[4 * i + 2] * W[2][j] + X[4 * i + 3] * W[3][j];
        }
        UNROLLED (int i = 0; i < 5; i++)
            UNROLLED (int j = 0; j <= i; j++)
                M[i][j] = W[0][i] * XW[0][j] + W[1][i] * XW[1][j] + W[2][i] * XW[2][j] + W[3][i] * XW[3][j]
                          - (i < 3 ? PF[i][j] : 0) - (j < 3 ? PF[j][i] : 0) - (i == j && i < 3) * epsilon;
        REAL least = 1;
        UNROLLED (int p = 0; p < 5; p++) {
            const REAL inverse = 1 / M[p][p];
            least = fmin(least, M[p][p]);
            UNROLLED (int i = p + 1; i < 5; i++)
                UNROLLED (int j = p + 1; j <= i; j++) M[i][j] -= M[i][p] * inverse * M[j][p];
        }
        pivots[k] = least;
    }
}

/* `count` is a multiple of BLOCK. gcc does not vectorise loads with a stride of five, hence the columns. */
void contains(const REAL *theta, const REAL *P, const REAL *X, double epsilon, const double *points,
              unsigned char *inside, long count) {
#pragma omp parallel for
    for (long start = 0; start < count; start += BLOCK) {
        REAL columns[5][BLOCK], pivots[BLOCK];
        for (int k = 0; k < BLOCK; k++)
            UNROLLED (int j = 0; j < 5; j++) columns[j][k] = points[5 * (start + k) + j];
        block(theta, P, X, epsilon, columns, pivots);
        for (int k = 0; k < BLOCK; k++) inside[start + k] = pivots[k] > 0;
    }
}
