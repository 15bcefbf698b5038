// Everything that the CUDA backend computes besides cuSPARSE's plain products.
//
// No thread reads what another thread of the same launch writes. So there are no barriers and no atomics,
// sums repeat bit for bit, and running the threads one after another on a CPU gives the same result.
// NVRTC has no standard headers. kernels.py defines RUN, DISTANT_BOUND and the members of `Sum`.

__device__ inline long long own_thread() { return (long long)blockIdx.x * blockDim.x + threadIdx.x; }
__device__ inline long long all_threads() { return (long long)gridDim.x * blockDim.x; }
#define FOR_EACH(i, count) for (long long i = own_thread(); i < (count); i += all_threads())

// Each thread has its own copy of each sum, in a [sum, lanes] array.
#define SUM(which) sums[(which) * lanes + own_thread()]

// A vector whose bit in `varying` is clear holds one value for all lines.
#define COST cost[varying & 1 ? i : 0]
#define LOWER lower[varying & 2 ? i : 0]
#define UPPER upper[varying & 4 ? i : 0]
#define STEP step[varying & 8 ? i : 0]

// Comparisons stand where fmin and fmax might, because those would swallow a NaN.

// x+ = clip(x - tau (c - A'y), lower, upper)
__device__ inline double primal_map(double x, double size, double reduced_cost, double lower, double upper) {
    double moved = x - size * reduced_cost;
    moved = moved < lower ? lower : moved;
    return moved > upper ? upper : moved;
}

// y+ = sigma (clip(v, lower, upper) - v) with v = activity - y / sigma, free of division
__device__ inline double dual_map(double y, double size, double activity, double lower, double upper) {
    double at_lower = y + size * (lower - activity), at_upper = y + size * (upper - activity);
    double moved = at_lower < 0.0 ? 0.0 : at_lower;
    return moved > at_upper ? at_upper : moved;
}

__device__ inline double positive_part(double value) { return value < 0.0 ? 0.0 : value; }

__device__ inline double row_violation(double activity, double lower, double upper) {
    return positive_part(lower - activity) + positive_part(activity - upper);
}

// z <- keep (2 T(z) - z) + pull z0. `reflected` gets 2 x+ - x; it may be `product`, which is otherwise cleared.
extern "C" __global__ void primal_step(
    long long lines, int varying, const double* cost, const double* lower, const double* upper, const double* step,
    double* iterate, const double* anchor, double* product, double* reflected, double tau, double keep, double pull) {
    FOR_EACH(i, lines) {
        double x = iterate[i];
        double mirrored = 2.0 * primal_map(x, tau * STEP, COST - product[i], LOWER, UPPER) - x;
        iterate[i] = keep * mirrored + pull * anchor[i];
        if (reflected != product) product[i] = 0.0;
        reflected[i] = mirrored;
    }
}

extern "C" __global__ void dual_step(
    long long lines, int varying, const double* cost, const double* lower, const double* upper, const double* step,
    double* iterate, const double* anchor, double* product, int clears, double sigma, double keep, double pull) {
    FOR_EACH(i, lines) {
        double y = iterate[i];
        iterate[i] = keep * (2.0 * dual_map(y, sigma * STEP, product[i], LOWER, UPPER) - y) + pull * anchor[i];
        if (clears) product[i] = 0.0;
    }
}

extern "C" __global__ void propose(
    long long lines, int varying, const double* cost, const double* lower, const double* upper, const double* step,
    const double* iterate, double* candidate, double* product, double size,
    int primal, long long first_owned, double* sums, long long lanes) {
    double move = 0.0, coupling = 0.0;
    FOR_EACH(i, lines) {
        double old = iterate[i], received = product[i];
        double next = primal ? primal_map(old, size * STEP, COST - received, LOWER, UPPER)
                             : dual_map(old, size * STEP, received, LOWER, UPPER);
        candidate[i] = next;
        if (primal) product[i] = 2.0 * next - old;
        if (i >= first_owned) {
            move += (next - old) * (next - old) / STEP;
            coupling += (next - old) * received;
        }
    }
    SUM(primal ? PRIMAL_MOVE : DUAL_MOVE) += move;
    if (!primal) SUM(COUPLING) += coupling;  // dy' A (x+ + dx); `measure` takes dy' A x+ off
}

extern "C" __global__ void measure(
    long long lines, int varying, const double* cost, const double* lower, const double* upper, const double* step,
    const double* iterate, const double* candidate, const double* product,
    int primal, long long first_owned, double* sums, long long lanes) {
    double residual = 0.0, scaled = 0.0, objective = 0.0, dual_objective = 0.0, gap = 0.0, coupling = 0.0;
    double weighted = 0.0, squared = 0.0, size = 0.0;
    FOR_EACH(i, lines) {
        if (i < first_owned) continue;
        double value = candidate[i];
        double multiplier = primal ? COST - product[i] : value;
        double bound = multiplier > 0.0 ? LOWER : UPPER;
        bool priced = isfinite(bound);
        dual_objective += multiplier * (priced ? bound : 0.0);
        size += value * value / STEP;
        if (primal) {
            bool is_near = fabs(value - bound) <= DISTANT_BOUND * fabs(value);
            residual += priced ? 0.0 : multiplier * multiplier;
            scaled += is_near ? 0.0 : multiplier * multiplier * STEP;
            gap += fabs(multiplier * (is_near ? value - bound : value));
            objective += COST * value;
            weighted += fabs(COST * value);
        } else {
            double violation = row_violation(product[i], LOWER, UPPER);
            residual += violation * violation;
            scaled += violation * violation * STEP;
            gap += value * (product[i] - (priced ? bound : 0.0));
            weighted += fabs(value) * violation;
            squared += (value * violation) * (value * violation);
            coupling += (value - iterate[i]) * product[i];
        }
    }
    SUM(primal ? SCALED_DUAL_RESIDUAL : SCALED_PRIMAL_RESIDUAL) += scaled;
    SUM(primal ? DUAL_RESIDUAL : PRIMAL_RESIDUAL) += residual;
    SUM(primal ? COLUMN_GAP : ROW_GAP) += gap;
    SUM(primal ? OBJECTIVE_TERMS : WEIGHTED_VIOLATION) += weighted;
    SUM(primal ? PRIMAL_SIZE : DUAL_SIZE) += size;
    SUM(WEIGHTED_VIOLATION_SQUARED) += squared;
    SUM(PRIMAL_OBJECTIVE) += objective;
    SUM(DUAL_OBJECTIVE) += dual_objective;
    SUM(COUPLING) -= coupling;
}

// The other kinds of product along each line, in two launches. The first folds every aligned run of RUN
// entries, whatever lines they belong to. The second lets a long line take its whole runs ready-made.

enum Product { ABS_SUM = 1, ABS_MAX = 2, RATIO_MAX = 3, OF_POSITIVE = 4, OF_NEGATIVE = 5, VOTE = 6, FOURTH_ROOT = 7 };

__device__ inline double term_of(int kind, double entry, double value, double least) {
    if (kind == OF_POSITIVE) return entry > 0.0 ? entry * value : 0.0;
    if (kind == OF_NEGATIVE) return entry < 0.0 ? entry * value : 0.0;
    if (kind == RATIO_MAX) return entry != 0.0 ? fabs(value / entry) : 0.0;
    entry = fabs(entry);
    if (kind >= FOURTH_ROOT) entry = sqrt(sqrt(entry));
    for (int deeper = FOURTH_ROOT; deeper < kind; ++deeper) entry = sqrt(entry);
    double term = entry * fabs(value);
    if (kind == VOTE && term > 0.0) return term < least ? -1.0 : 2.0;
    return term < least ? 0.0 : term;
}

__device__ inline double fold(int kind, double so_far, double term) {
    return kind == ABS_MAX || kind == RATIO_MAX ? (term > so_far ? term : so_far) : so_far + term;
}

__device__ inline long long line_of(long long entry, long long lines, const int* starts) {
    long long low = 0, high = lines;
    while (high - low > 1) {
        long long middle = (low + high) / 2;
        if (starts[middle] <= entry) low = middle;
        else high = middle;
    }
    return low;
}

extern "C" __global__ void fold_runs(
    long long count, long long lines, const int* starts, const int* indices, const double* values,
    const double* vector, const double* floors, int kind, double* runs) {
    FOR_EACH(run, count) {
        // Only a run that lies within one line is used, so its first entry's floor serves for all.
        double folded = 0.0, least = kind >= VOTE ? floors[line_of(run * RUN, lines, starts)] : 0.0;
        for (long long k = run * RUN; k < (run + 1) * RUN; ++k)
            folded = fold(kind, folded, term_of(kind, values[k], vector[indices[k]], least));
        runs[run] = folded;
    }
}

extern "C" __global__ void fold_lines(
    long long lines, const int* starts, const int* indices, const double* values, const double* vector,
    const double* floors, int kind, const double* runs, int accumulates, double* out) {
    FOR_EACH(i, lines) {
        double folded = accumulates ? out[i] : 0.0, least = kind >= VOTE ? floors[i] : 0.0;
        for (long long k = starts[i], end = starts[i + 1]; k < end;) {
            bool whole_run = k % RUN == 0 && k + RUN <= end;
            double term = whole_run ? runs[k / RUN] : term_of(kind, values[k], vector[indices[k]], least);
            folded = fold(kind, folded, term);
            k += whole_run ? RUN : 1;
        }
        out[i] = folded;
    }
}
