/* D-type GKLS functions as NLopt callbacks, so that no Python runs between its trials. */
#include <math.h>
#include <stddef.h>

typedef struct {
    int num_minima;
    const double *centres, *radii, *values; /* centre 0 is the paraboloid's vertex */
    double sign, level;                     /* the callback returns sign * (G(x) - level) */
    /* Set on the function that every trial evaluates first, else optimizer is NULL. */
    void *optimizer;
    int (*force_stop)(void *);
    const double *minimizer;
    double radius;
    int euclidean;
    long calls, budget, solved_at;
} Function;

static double squared_distance(unsigned n, const double *a, const double *b) {
    double sum = 0;
    for (unsigned j = 0; j < n; j++) sum += (a[j] - b[j]) * (a[j] - b[j]);
    return sum;
}

static double gkls(unsigned n, const double *x, const Function *f) {
    const double *vertex = f->centres;
    for (int i = 1; i < f->num_minima; i++) {
        const double *centre = f->centres + i * n;
        double rho = f->radii[i], r2 = squared_distance(n, x, centre);
        if (r2 > rho * rho) continue;
        double r = sqrt(r2), along = 0;
        if (r < 1e-10) return f->values[i];
        for (unsigned j = 0; j < n; j++) along += (x[j] - centre[j]) * (vertex[j] - centre[j]);
        double s = along / (r * rho);
        double a = (squared_distance(n, vertex, centre) - f->values[i]) / (rho * rho);
        return f->values[i] + r2 * (1 - 4 * s + 3 * a + 2 * (s - a) * r / rho);
    }
    return squared_distance(n, x, vertex);
}

static int is_near(unsigned n, const double *x, const Function *f) {
    if (f->euclidean) return squared_distance(n, x, f->minimizer) <= f->radius * f->radius;
    for (unsigned j = 0; j < n; j++)
        if (fabs(x[j] - f->minimizer[j]) > f->radius) return 0;
    return 1;
}

double evaluate(unsigned n, const double *x, double *gradient, void *data) {
    Function *f = data;
    (void)gradient;
    f->calls++;
    if (f->optimizer) {
        if (!f->solved_at && is_near(n, x, f)) f->solved_at = f->calls;
        if (f->solved_at || f->calls >= f->budget) f->force_stop(f->optimizer);
    }
    return f->sign * (gkls(n, x, f) - f->level);
}
