// The second pass: from eta and r to every combination, along the tree of paths. All threads take
// the same edges, so the branches below do not diverge.

// See Edge and Tree in gputdi/backends/interface.py.
struct Edge {
    int link, advance, steps, restore, save, first_use, last_use;
};

struct Walk {
    double shift;
    double excess;  // the Doppler factor minus 1
    double clock_sum;
};

// J (eta - B r) + A Q at the walk's node, less the offset of eta.
__device__ __forceinline__ double reading(const Walk& walk, Pair here, int link, double eta_level,
                                          int clock, const Curves& beat_notes, long long index) {
    double eta = here.first;
    if (clock != CLOCK_LINEAR) return eta + walk.excess * (eta + eta_level);
    if (link < 3) eta -= curve(beat_notes, 6 + link, index, walk.shift).value * here.second;
    const double beat_note = curve(beat_notes, link, index, walk.shift).value;
    return eta + walk.excess * eta + beat_note * walk.clock_sum;
}

// Fills the samples start to stop of each row of `out`, whose rows are as long as the record.
extern "C" __global__ void combine(Window window, Levels levels, Curves delays, Curves beat_notes,
                                   const int* edges, int edge_count, const int* use_outputs,
                                   const double* use_weights, int clock, double doppler,
                                   long long start, long long stop, int output_count, double* out) {
    const long long index = start + thread_sample();
    if (index >= stop) return;
    for (int output = 0; output < output_count; ++output) {
        out[output * delays.record_size + index] = 0.0;
    }

    // The walk is in registers. The stack is touched only where paths part.
    Walk walk = {0.0, 0.0, 0.0};
    Walk stack[STACK_DEPTH];
    stack[0] = walk;
    // Edges in a row mostly feed one output, so its sum waits in a register too.
    double* total = out + index;
    double pending = 0.0;

    for (int number = 0; number < edge_count; ++number) {
        const Edge edge = reinterpret_cast<const Edge*>(edges)[number];
        const int link = edge.link;
        if (edge.restore >= 0) walk = stack[edge.restore];
        if (edge.save >= 0) stack[edge.save] = walk;

        Point light = {0.0, 0.0};
        if (edge.advance) {
            light = solve_advance(delays, link, index, walk.shift);
            walk.shift -= light.value;
        } else if (edge.steps) {
            light = curve(delays, link, index, walk.shift);
        }

        const bool used = edge.last_use > edge.first_use;
        const Source source = {window.eta[link], window.r[link], window.start, window.stop};
        Pair here = {0.0, 0.0};
        if (clock == CLOCK_LINEAR || (clock == CLOCK_MEASURED && edge.steps)) {
            here = interpolate<true>(source, index, walk.shift);
        } else if (used) {
            here.first = interpolate<false>(source, index, walk.shift).first;
        }
        const double change = clock == CLOCK_MEASURED ? here.second : -doppler * light.rate;

        if (edge.advance) {
            walk.excess = (walk.excess - change) / (1.0 + change);
            walk.clock_sum -= (1.0 + walk.excess) * here.second;
        }
        if (used) {
            const double term =
                reading(walk, here, link, levels.eta[link], clock, beat_notes, index);
            for (int use = edge.first_use; use < edge.last_use; ++use) {
                double* const target = out + use_outputs[use] * delays.record_size + index;
                if (target != total) {
                    *total += pending;
                    total = target;
                    pending = 0.0;
                }
                pending += use_weights[use] * term;
            }
        }
        if (edge.steps && !edge.advance) {
            walk.shift += light.value;
            walk.clock_sum += (1.0 + walk.excess) * here.second;
            walk.excess += change * (1.0 + walk.excess);
        }
    }
    *total += pending;
}
