// A merger's envelopes at fixed times. gputdi/backends/merger_jobs.py lays out the tables, and
// gputdi/backends/reference_mergers.py is the same method in NumPy.

struct RowJob {
    const Complex* series;
    const double *azimuthal, *centre, *whitener, *turn;
    const int* factors;
    long long powers, harmonics, degree, terms, batch;
    double origin;
};

struct MergerValues {
    double mass1, mass2, spin1, spin2, distance, time, longitude, latitude;
    double inclination, polarization, phase;
};

struct KnotJob {
    const double *mixing, *times, *geometry, *carriers, *edges, *pieces, *reference, *scales;
    const int *ends, *places;
    long long terms, outputs, events, knots, stride, harmonics, intervals, batch, columns;
};

__device__ __forceinline__ Vector turned_by(const double* turn, Vector a) {
    return {dot(a, {turn[0], turn[3], turn[6]}), dot(a, {turn[1], turn[4], turn[7]}),
            dot(a, {turn[2], turn[5], turn[8]})};
}

// The factors of one harmonic in h+ and hx, as in `polarization_factors`.
__device__ __forceinline__ Wave factors_of(const RowJob& job, const MergerValues& values,
                                           long long harmonic, double size) {
    const Complex step = turned(values.inclination * CYCLES_A_RADIAN);
    Complex power = {size, 0.0};
    double even = 0.0, odd = 0.0;
    for (long long n = 0; n < job.powers; ++n, power = times(power, step)) {
        const Complex* series = job.series + 2 * n * job.harmonics + harmonic;
        even += times(power, series[0]).re, odd += times(power, series[job.harmonics]).re;
    }
    const Complex turn = turned((values.phase * CYCLES_A_RADIAN - 0.25) * job.azimuthal[harmonic]);
    const Complex twice = turned(2.0 * CYCLES_A_RADIAN * values.polarization);
    return {times({even * twice.re, odd * twice.im}, turn),
            times({even * twice.im, -odd * twice.re}, turn)};
}

// A thread for each term of each binary's polynomial. The first ones also fill its row.
extern "C" __global__ void merger_rows(RowJob job, const double* all_values, double* rows,
                                       double* terms, double* marks) {
    const long long items = job.terms > job.harmonics ? job.terms : job.harmonics;
    const long long number = thread_item() / items, item = thread_item() % items;
    if (number >= job.batch) return;
    const MergerValues values = ((const MergerValues*)all_values)[number];
    const double ratio = values.mass1 / values.mass2;
    const Vector point = {log(fmax(ratio, 1.0)) - job.centre[0],
                          -sqrt(fabs(STEEPEST_SPIN - values.spin1)) - job.centre[1],
                          values.spin2 - job.centre[2]};
    const Vector whitened = turned_by(job.whitener, point);
    if (item < job.terms) {
        double product = 1.0;
        for (long long k = 0; k < job.degree; ++k) {
            const int axis = job.factors[k * job.terms + item];
            const double factor = axis == 1 ? whitened.x : axis == 2 ? whitened.y : whitened.z;
            if (axis) product *= fmin(fmax(factor, -FURTHEST), FURTHEST);
        }
        terms[number * job.terms + item] = product;
    }

    double* row = rows + number * (FIRST_FACTOR + FACTORS_EACH * job.harmonics);
    const double mass = (values.mass1 + values.mass2) * SOLAR_MASS;
    if (item < job.harmonics) {
        const double size = mass / (GIGAPARSEC * values.distance);
        ((Wave*)(row + FIRST_FACTOR))[item] = factors_of(job, values, item, size);
    }
    if (item > 0) return;
    const Complex a = turned(values.longitude * CYCLES_A_RADIAN);
    const Complex b = turned(values.latitude * CYCLES_A_RADIAN);
    *(Axes*)row = {turned_by(job.turn, {-b.re * a.re, -b.re * a.im, -b.im}),
                   turned_by(job.turn, {a.im, -a.re, 0.0}),
                   turned_by(job.turn, {-b.im * a.re, -b.im * a.im, b.re})};
    row[MERGER_TIME] = values.time - job.origin, row[INVERSE_MASS] = 1.0 / mass;
    const bool is_allowed = ratio >= LEAST_RATIO && ratio <= GREATEST_RATIO;
    marks[number] = !is_allowed ? log(0.0) : dot(whitened, whitened) <= 1.0 ? 0.0 : nan("");
}

// One harmonic over its carrier, at a time in total masses. Its B-splines' coefficients start at
// `splines`. The time's piece is sought from `piece`, which then holds it.
__device__ __forceinline__ Complex harmonic_at(const KnotJob& job, const double* splines,
                                               double time, double carrier, long long& piece) {
    time = fmin(fmax(time, job.edges[0]), job.edges[job.intervals]);
    while (piece > 0 && time < job.edges[piece]) --piece;
    while (piece < job.intervals - 1 && time >= job.edges[piece + 1]) ++piece;
    const double x = time - job.edges[piece];
    const double* polynomials = job.pieces + piece * SPLINE_TAPS * SPLINE_TAPS;
    double cycles = 0.0;
    Complex amplitude = {};
    for (int tap = 0; tap < SPLINE_TAPS; ++tap) {
        double weight = 0.0;
        for (int power = SPLINE_TAPS - 1; power >= 0; --power) {
            weight = weight * x + polynomials[power * SPLINE_TAPS + tap];
        }
        const double* series = splines + (piece + tap) * WAVE_PARTS * job.harmonics;
        cycles += weight * series[0];
        amplitude.re += weight * series[job.harmonics];
        amplitude.im += weight * series[2 * job.harmonics];
    }
    return times(amplitude, turned(cycles - carrier));
}

// A thread for each complex envelope, in the order (batch, knots, outputs, harmonics).
extern "C" __global__ void merger_changes(KnotJob job, const double* rows,
                                          const double* all_splines, double* out) {
    const long long each = job.knots * job.outputs * job.harmonics;
    const long long number = thread_item() / each, item = thread_item() % each;
    if (number >= job.batch) return;
    const long long harmonic = item % job.harmonics, output = item / job.harmonics % job.outputs;
    const long long knot = item / job.harmonics / job.outputs;
    const double* row = rows + number * (FIRST_FACTOR + FACTORS_EACH * job.harmonics);
    const Axes axes = *(const Axes*)row;
    const Wave factors = ((const Wave*)(row + FIRST_FACTOR))[harmonic];
    const long long splines = job.intervals + SPLINE_TAPS - 1;
    const double* own = all_splines + number * splines * WAVE_PARTS * job.harmonics + harmonic;
    const auto value = [&](long long place) { return job.geometry[place * job.stride + knot]; };
    const auto vector = [&](long long place) -> Vector {
        return {value(place), value(place + 1), value(place + 2)};
    };
    const double at_centre = job.times[knot] - row[MERGER_TIME] - dot(axes.k, vector(0));
    long long piece = nearest(job.edges, job.intervals, at_centre * row[INVERSE_MASS]);

    Complex sum = {};
    for (long long term = 0; term < job.terms; ++term) {
        const double weight = job.mixing[term * job.outputs + output];
        if (weight == 0.0) continue;
        Complex ends[2];
        for (int end = 0; end < 2; ++end) {
            const long long place = CENTRE_ROWS + ROWS_EACH * job.ends[2 * term + end];
            const double time = at_centre - (value(place) + dot(axes.k, vector(place + 1)));
            const double carrier = job.carriers[harmonic * job.stride + knot];
            ends[end] = harmonic_at(job, own, time * row[INVERSE_MASS], carrier, piece);
        }
        const long long link = CENTRE_ROWS + ROWS_EACH * (job.events + term);
        const Complex gain = projected(factors, vector(link), weight * value(link + 3), axes);
        const Complex response = times(gain, {ends[0].re - ends[1].re, ends[0].im - ends[1].im});
        sum.re += response.re, sum.im += response.im;
    }
    for (long long index = 2 * item; index < 2 * item + 2; ++index) {
        if (job.places[index] < 0) continue;
        const double change = (index % 2 ? sum.im : sum.re) - job.reference[index];
        out[number * job.columns + job.places[index]] = change * job.scales[index];
    }
}
