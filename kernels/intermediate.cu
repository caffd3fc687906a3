// The first pass: from the beat notes to eta and r. A link needs what the far spacecraft measured
// at other samples, so direct evaluation takes two launches.

// Pointers to sample 0 of the record. Absent sidebands are null.
struct Streams {
    const double *sci[6], *tmi[6], *ref[6], *sci_sideband[6], *ref_sideband[6];
};

// See StreamOffsets in gputdi/backends/interface.py.
struct StreamOffsets {
    double sci[6], ref[6], sci_sideband[6], ref_sideband[6], sent[6], eta[6];
    double inverse_modulation[6];
};

// Rows that hold the samples from start to stop. Tiles need only eta and r.
struct Window {
    double *eta[6], *r[6], *sent[6], *modulation[3];
    long long start, stop;
};

// The spacecraft of a bench, which is also the number of its left bench.
__device__ __forceinline__ int spacecraft_of(int bench) {
    return bench < 3 ? bench : bench == 3 ? 0 : 6 - bench;
}

// Reads a stream at one sample. The functions below take this, or a Fetcher of staging.cu.
struct At {
    long long index;

    __device__ __forceinline__ double operator()(const double* row) const { return row[index]; }
};

// How the bench moves against its test mass.
template <class Reader>
__device__ __forceinline__ auto motion_of(const Streams& streams, int bench, Reader read) {
    return (read(streams.ref[bench]) - read(streams.tmi[bench])) * 0.5;
}

// The difference of a spacecraft's two lasers.
template <class Reader>
__device__ __forceinline__ auto lasers_on(const Streams& streams, const StreamOffsets& offsets,
                                          int left, Reader read) {
    const auto on = [&](int bench) { return read(streams.ref[bench]) - offsets.ref[bench]; };
    return (on(left) - on(RIGHT_BENCH[left])) * 0.5;
}

// The difference of a spacecraft's two modulation noises.
template <class Reader>
__device__ __forceinline__ auto modulation_on(const Streams& streams, const StreamOffsets& offsets,
                                              int left, Reader read) {
    const auto on = [&](int bench) {
        const auto difference = read(streams.ref_sideband[bench]) - read(streams.ref[bench]);
        return difference - offsets.ref_sideband[bench];
    };
    return (on(RIGHT_BENCH[left]) - on(left)) * 0.5;
}

// The bench's share of the eta at the far end of its arm.
template <class Reader>
__device__ __forceinline__ auto sent_by(const Streams& streams, const StreamOffsets& offsets,
                                        int bench, Reader read) {
    const auto motion = motion_of(streams, bench, read);
    return bench < 3 ? motion : motion - lasers_on(streams, offsets, spacecraft_of(bench), read);
}

// What the receiving spacecraft adds to a link's eta.
template <class Reader>
__device__ __forceinline__ auto own_eta(const Streams& streams, const StreamOffsets& offsets,
                                        int link, Reader read) {
    const auto eta = (read(streams.sci[link]) - offsets.sci[link]) + motion_of(streams, link, read);
    return link < 3 ? eta : eta + lasers_on(streams, offsets, spacecraft_of(link), read);
}

// And what it adds to the link's r.
template <class Reader>
__device__ __forceinline__ auto own_r(const Streams& streams, const StreamOffsets& offsets,
                                      int link, Reader read) {
    using Value = decltype(read(nullptr));
    if (streams.sci_sideband[0] == nullptr) return Value{};
    Value r = read(streams.sci_sideband[link]) - read(streams.sci[link]);
    r = r - offsets.sci_sideband[link];
    if (link >= 3 && streams.ref_sideband[0] != nullptr) {
        r = r - modulation_on(streams, offsets, spacecraft_of(link), read);
    }
    return r * offsets.inverse_modulation[link];
}

// A link's eta and r with what arrives: the far bench's share of eta and, if `paired`, of r.
// `change` is the link's smooth Doppler factor minus 1.
__device__ __forceinline__ Pair taken_in(Pair own, Pair received, const StreamOffsets& offsets,
                                         int link, double change, int clock, bool paired) {
    if (paired) own.second += (1.0 + change) * received.second * offsets.inverse_modulation[link];
    if (clock == CLOCK_MEASURED) change = own.second;
    own.first += received.first + change * (received.first + offsets.sent[link]);
    return own;
}

// What spacecraft blockIdx.y sends.
extern "C" __global__ void make_sent(Streams streams, StreamOffsets offsets, Window window) {
    const long long k = thread_sample(), index = window.start + k;
    if (index >= window.stop) return;
    const int left = blockIdx.y, right = RIGHT_BENCH[left];
    window.sent[left][k] = sent_by(streams, offsets, left, At{index});
    window.sent[right][k] = sent_by(streams, offsets, right, At{index});
    if (streams.ref_sideband[0] == nullptr) return;
    window.modulation[left][k] = modulation_on(streams, offsets, left, At{index});
}

// Makes eta and r of link blockIdx.y, with what was sent one light travel time earlier.
extern "C" __global__ void first_pass(Streams streams, StreamOffsets offsets, Window window,
                                      KnotTable delays, int clock, double doppler, int links) {
    const long long k = thread_sample(), index = window.start + k;
    if (index >= window.stop || !(links >> blockIdx.y & 1)) return;
    const int link = blockIdx.y;

    const Point light = curve(delays, link, index, 0.0);
    const Source far = {window.sent[5 - link], window.modulation[(link + 1) % 3], window.start,
                        window.stop};
    const bool paired = streams.ref_sideband[0] != nullptr && link < 3;
    const Compensation extra = {COMPENSATED ? light.lost : 0.0, 0.0};
    const Pair received = paired ? interpolate<true>(far, index, light.value, extra)
                                 : interpolate<false>(far, index, light.value, extra);
    const Pair own = {own_eta(streams, offsets, link, At{index}),
                      own_r(streams, offsets, link, At{index})};
    const Pair whole = taken_in(own, received, offsets, link, -doppler * light.rate, clock, paired);
    window.eta[link][k] = whole.first;
    if (clock != CLOCK_OFF) window.r[link][k] = whole.second;
}
