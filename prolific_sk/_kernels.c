/* The two loops in which numpy spends most of a test, on matrices too small for it.
 *
 * compare_stages is evidence/stages.py's compare_stages, whose functions those here are named
 * after. whiten is mixed/whitening.py's whiten_blocks. The tests hold each to its numpy twin.
 */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define KERNEL __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default"))) static
#else
#define KERNEL static
#endif
#define INLINE __attribute__((always_inline)) static inline

enum { LANES = 8, MOST_RANDOM = 4, MOST_VARIABLES = 17 };

/* One number for each of a few assignments, which are solved side by side. */
typedef double Lanes __attribute__((vector_size(8 * LANES)));
typedef uint64_t Bits __attribute__((vector_size(8 * LANES)));
typedef Lanes Gram[MOST_VARIABLES][MOST_VARIABLES]; /* only the upper triangle is used */

typedef struct {
    int n_fixed, width, n_terms, n_fit, n_ratios;
    double null_rss, least_rss, floor, freedom, n_curves;
    const double *ratios;
} Model;

typedef struct {
    int degree;
    Lanes determinant[MOST_RANDOM + 1], weighted_rss[MOST_RANDOM + 1];
} Profile;

INLINE Lanes all(double value) { return (Lanes){0} + value; }
INLINE Lanes where(Bits mask, Lanes yes, Lanes no) {
    return (Lanes)((mask & (Bits)yes) | (~mask & (Bits)no));
}
/* From the sign of the difference: compilers take `<` on wide vectors one lane at a time. */
INLINE Bits less(Lanes x, Lanes y) { return -((Bits)(x - y) >> 63); }
INLINE Lanes at_least(Lanes x, double low) { return where(less(all(low), x), x, all(low)); }
INLINE Lanes above(Lanes x, double floor, Lanes value) {
    return where(less(all(floor), x), value, all(0));
}

/* Of positive numbers: the exponent, and the series of 2 atanh for a mantissa near 1. */
INLINE Lanes logarithm(Lanes x) {
    const uint64_t one = 0x3ff0000000000000, root_half = 0x3fe6a09e667f3bcd;
    Bits exponent = ((Bits)x + (one - root_half)) >> 52;
    Lanes mantissa = (Lanes)((Bits)x - (exponent << 52) + one);
    Lanes power = (Lanes)(exponent | (Bits)all(0x1p52)) - (0x1p52 + 1023);
    Lanes s = (mantissa - 1) / (mantissa + 1), square = s * s, series = all(2.0 / 19);
    for (int order = 17; order > 0; order -= 2) series = series * square + 2.0 / order;
    return power * 0.6931471805599453 + s * series;
}

INLINE void choose(Gram to, Gram from, const int *variables, int size) {
    for (int i = 0; i < size; i++)
        for (int j = i; j < size; j++) {
            int a = variables[i], b = variables[j];
            to[i][j] = a < b ? from[a][b] : from[b][a];
        }
}

INLINE void subtract_outer(Gram gram, int pivot, int size, Lanes weight) {
    for (int i = pivot + 1; i < size; i++) {
        Lanes scaled = gram[pivot][i] * weight;
        for (int j = i; j < size; j++) gram[i][j] -= scaled * gram[pivot][j];
    }
}

INLINE void absorb_fixed(Gram gram, int count, int size, double floor) {
    for (int k = 0; k < count; k++)
        subtract_outer(gram, k, size, above(gram[k][k], floor, 1 / at_least(gram[k][k], floor)));
}

INLINE void absorb_random(Gram gram, int first, int count, int size, Lanes ratio) {
    for (int k = first; k < first + count; k++)
        subtract_outer(gram, k, size, ratio / (1 + ratio * gram[k][k]));
}

/* The variables from `first` on, but for the response, as one random term. */
INLINE void profile(Profile *found, Gram gram, int first, int size, const Model *model) {
    Lanes states[1 << MOST_RANDOM][MOST_RANDOM + 1][MOST_RANDOM + 1], minors[1 << MOST_RANDOM];
    int last = found->degree = size - first - 1;
    for (int i = 0; i <= last; i++) {
        for (int j = i; j <= last; j++) states[0][i][j] = gram[first + i][first + j];
        found->determinant[i] = found->weighted_rss[i] = all(0);
    }
    minors[0] = all(1);
    for (int k = 0; k < last; k++)
        for (int subset = 0, with = 1 << k; subset < 1 << k; subset++, with++) {
            Lanes pivot = states[subset][k][k], *row = states[subset][k];
            Lanes weight = above(pivot, model->floor, 1 / at_least(pivot, model->floor));
            minors[with] = above(pivot, model->floor, minors[subset] * pivot);
            for (int i = k + 1; i <= last; i++)
                for (int j = i; j <= last; j++)
                    states[with][i][j] = states[subset][i][j] - row[i] * weight * row[j];
        }
    for (int subset = 0; subset < 1 << last; subset++) {
        int order = __builtin_popcount(subset);
        Lanes rss = at_least(states[subset][last][last], model->least_rss);
        found->determinant[order] += minors[subset];
        found->weighted_rss[order] += minors[subset] * rss;
    }
}

INLINE Lanes polynomial(const Lanes *coefficients, int degree, Lanes x) {
    Lanes sum = coefficients[degree];
    while (degree--) sum = sum * x + coefficients[degree];
    return sum;
}

INLINE Lanes rss(const Profile *of, Lanes ratio) {
    return polynomial(of->weighted_rss, of->degree, ratio) /
           polynomial(of->determinant, of->degree, ratio);
}

INLINE Lanes best_ratio(const Profile *of, const Model *model, int n_fixed) {
    double power = 1 - 1 / fmax(model->freedom - n_fixed, 1);
    Lanes best = all(0), lowest = all(INFINITY);
    for (int r = 0; r < model->n_ratios && of->degree; r++) {
        Lanes ratio = all(model->ratios[r]);
        Lanes deviance = logarithm(polynomial(of->weighted_rss, of->degree, ratio)) -
                         power * logarithm(polynomial(of->determinant, of->degree, ratio));
        Bits better = less(deviance, lowest);
        best = where(better, ratio, best);
        lowest = where(better, deviance, lowest);
    }
    return best;
}

INLINE void alone(Profile *found, Gram gram, int term, const Model *model) {
    Gram own;
    int variables[MOST_VARIABLES], width = model->width;
    for (int i = 0; i < width; i++) variables[i] = term * width + i;
    variables[width] = model->n_terms * width;
    choose(own, gram, variables, width + 1);
    absorb_fixed(own, model->n_fixed, width + 1, model->floor);
    profile(found, own, model->n_fixed, width + 1, model);
}

INLINE Lanes f_statistic(Lanes reduced, Lanes full, const Model *model) {
    return model->n_curves * at_least(reduced - full, 0) / full;
}

/* Stages 1, 2a and 2b. */
INLINE void fit_stages(Lanes *stages, Gram gram, const Model *model) {
    int n_fixed = model->n_fixed, width = model->width, n_random = width - n_fixed;
    Profile simple, given_treatment, given_carryover, carryover;
    alone(&simple, gram, 0, model);
    Lanes simple_ratio = best_ratio(&simple, model, n_fixed);
    Lanes null_rss = at_least(all(model->null_rss), model->least_rss);
    stages[0] = stages[1] = all(NAN);
    stages[2] = f_statistic(null_rss, rss(&simple, simple_ratio), model);
    if (model->n_terms == 1) return;

    Gram both, exchanged;
    int order[MOST_VARIABLES], first = 2 * n_fixed, size = 2 * width + 1, rest = size - first;
    for (int i = 0; i < n_fixed; i++) order[i] = i, order[n_fixed + i] = width + i;
    for (int i = n_fixed; i < width; i++) order[n_fixed + i] = i, order[width + i] = width + i;
    order[size - 1] = size - 1;
    choose(both, gram, order, size);
    absorb_fixed(both, first, size, model->floor);
    for (int i = 0; i < n_random; i++)
        order[i] = first + n_random + i, order[n_random + i] = first + i;
    order[rest - 1] = size - 1;
    choose(exchanged, both, order, rest);

    absorb_random(both, first, n_random, size, simple_ratio);
    profile(&given_treatment, both, first + n_random, size, model);
    Lanes carryover_ratio = best_ratio(&given_treatment, model, first);
    absorb_random(exchanged, 0, n_random, rest, carryover_ratio);
    profile(&given_carryover, exchanged, n_random, rest, model);
    Lanes treatment_ratio = best_ratio(&given_carryover, model, first);
    alone(&carryover, gram, 1, model);
    Lanes full_rss = rss(&given_carryover, treatment_ratio);
    stages[0] = f_statistic(rss(&simple, treatment_ratio), full_rss, model);
    stages[1] = f_statistic(rss(&carryover, carryover_ratio), full_rss, model);
}

/* Past the end of a row, the last assignment is repeated. */
INLINE Lanes load(const double *row, Py_ssize_t left) {
    Lanes found;
    if (left >= LANES) memcpy(&found, row, sizeof found);
    else for (int l = 0; l < LANES; l++) found[l] = row[l < left ? l : left - 1];
    return found;
}

KERNEL void compare_all(const double *totals, double *out, Py_ssize_t count, const Model *model) {
    int size = model->n_terms * model->width;
    for (Py_ssize_t start = 0; start < count; start += LANES) {
        Gram gram;
        Lanes stages[3], fit[MOST_VARIABLES];
        const double *row = totals + start;
        for (int i = 0; i <= size; i++)
            for (int j = i; j <= size; j++, row += count) gram[i][j] = load(row, count - start);
        gram[size][size] = all(model->null_rss);
        for (int k = 0; k < model->n_fit; k++) {
            for (int i = 0; i < size; i++)
                fit[i] = load(row + (i * model->n_fit + k) * count, count - start);
            for (int i = 0; i < size; i++)
                for (int j = i; j < size; j++) gram[i][j] -= fit[i] * fit[j];
        }
        fit_stages(stages, gram, model);
        for (int stage = 0; stage < 3; stage++)
            for (int l = 0; l < LANES && start + l < count; l++)
                out[stage * count + start + l] = stages[stage][l];
    }
}

static PyObject *compare_stages(PyObject *self, PyObject *args) {
    Py_buffer totals, out, ratios;
    Model model;
    if (!PyArg_ParseTuple(args, "y*w*y*iiiddddd", &totals, &out, &ratios, &model.n_fixed,
                          &model.width, &model.n_terms, &model.null_rss, &model.least_rss,
                          &model.floor, &model.freedom, &model.n_curves))
        return NULL;
    Py_ssize_t count = out.len / (3 * sizeof(double));
    int fits = count > 0 && model.n_fixed > 0 && model.width >= model.n_fixed &&
               model.width - model.n_fixed <= MOST_RANDOM && 2 * model.width < MOST_VARIABLES &&
               (model.n_terms == 1 || model.n_terms == 2);
    if (fits) {
        int size = model.n_terms * model.width;
        Py_ssize_t spare = totals.len / (Py_ssize_t)sizeof(double) / count;
        spare -= (size + 1) * (size + 2) / 2;
        fits = spare >= 0 && spare % size == 0;
        model.n_fit = spare / size;
    }
    if (fits) {
        model.ratios = ratios.buf;
        model.n_ratios = ratios.len / sizeof(double);
        Py_BEGIN_ALLOW_THREADS
        compare_all(totals.buf, out.buf, count, &model);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&totals), PyBuffer_Release(&out), PyBuffer_Release(&ratios);
    return PyBool_FromLong(fits);
}

/* Cholesky's elimination of the rows of [covariance, columns], which whitens the columns. */
KERNEL int whiten_all(double *block, Py_ssize_t count, int size, int width) {
    for (; count--; block += (Py_ssize_t)size * width)
        for (int i = 0; i < size; i++) {
            double *restrict row = block + i * width;
            int k = 0;
            for (; k + 4 <= i; k += 4) {
                const double *a = block + k * width, *b = a + width, *c = b + width, *d = c + width;
                double wa = a[i], wb = b[i], wc = c[i], wd = d[i];
                for (int j = i; j < width; j++)
                    row[j] -= wa * a[j] + wb * b[j] + wc * c[j] + wd * d[j];
            }
            for (; k < i; k++) {
                const double *a = block + k * width, weight = a[i];
                for (int j = i; j < width; j++) row[j] -= weight * a[j];
            }
            if (!(row[i] > 0)) return 0;
            double scale = 1 / sqrt(row[i]);
            for (int j = i; j < width; j++) row[j] *= scale;
        }
    return 1;
}

static PyObject *whiten(PyObject *self, PyObject *args) {
    Py_buffer blocks;
    int size, width, done = 0;
    if (!PyArg_ParseTuple(args, "w*ii", &blocks, &size, &width)) return NULL;
    if (size > 0 && width >= size) {
        Py_BEGIN_ALLOW_THREADS
        done = whiten_all(blocks.buf, blocks.len / sizeof(double) / size / width, size, width);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&blocks);
    return PyBool_FromLong(done);
}

static PyMethodDef methods[] = {
    {"compare_stages", compare_stages, METH_VARARGS, "False if the shapes do not suit it."},
    {"whiten", whiten, METH_VARARGS, "False if a covariance is not positive definite."},
    {NULL},
};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernels", NULL, 0, methods};

PyMODINIT_FUNC PyInit__kernels(void) { return PyModule_Create(&module); }
