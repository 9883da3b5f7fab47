// Macros for what differs between CUDA and OpenCL. Everything else is C that both compile.
//
// The host defines the constants in capitals, among them THREADS, the size of a block, and
// SHARED_ARRAYS, the list of the block's arrays: see program.py.

#ifdef __OPENCL_VERSION__

#pragma OPENCL EXTENSION cl_khr_int64_base_atomics : enable
typedef long int64;
#define KERNEL __kernel __attribute__((reqd_work_group_size(THREADS, 1, 1))) void
#define FUNCTION static inline __attribute__((always_inline))
#define GLOBAL __global
#define LOCAL __local
#define THREAD ((int)get_local_id(0))
#define BLOCK ((int)get_group_id(0))
#define BARRIER barrier(CLK_LOCAL_MEM_FENCE)
#define UNROLLED _Pragma("unroll")
#define ROLLED _Pragma("nounroll")
#define LOG(x) log(x)
#define ROUNDED(x) convert_long_rte(x)
#define ADD_GLOBAL(address, value) atom_add(address, value)
#define ADD_LOCAL(address, value) atomic_add(address, value)
#define PLACE(type, name, length, offset) __local type name##_[length]; shared.name = name##_;

#else

typedef long long int64;
#define KERNEL extern "C" __global__ void __launch_bounds__(THREADS, 2)
#define FUNCTION static __device__ __forceinline__
#define GLOBAL
#define LOCAL
#define THREAD ((int)threadIdx.x)
#define BLOCK ((int)blockIdx.x)
#define BARRIER __syncthreads()
#define UNROLLED _Pragma("unroll")
#define ROLLED _Pragma("unroll 1")
#define LOG(x) __logf(x)
#define ROUNDED(x) __float2ll_rn(x)
#define ADD_GLOBAL(address, value) atomicAdd((unsigned long long*)(address), (unsigned long long)(value))
#define ADD_LOCAL(address, value) atomicAdd(address, value)
// Static arrays would be limited to 48 KB.
extern __shared__ __align__(16) char memory[];
#define PLACE(type, name, length, offset) shared.name = (type*)(memory + offset);

#endif

#define IN_FOURS _Pragma("unroll 4")  // for long sums: to unroll them fully only slows the compiler
typedef unsigned char flag;

// A kernel's arrays. The host reads from these what to pass, and what a launch changes.
#define IN(type) GLOBAL const type* __restrict__
#define OUT(type) GLOBAL type* __restrict__
#define INOUT(type) GLOBAL type*

#define FIELD(type, name, length, offset) LOCAL type* name;
typedef struct { SHARED_ARRAYS(FIELD) int unused; } Shared;
#define DECLARE_SHARED(s) Shared shared; SHARED_ARRAYS(PLACE) const Shared* s = &shared

// Distributes 0 <= i < count over the threads. Short loops between the same barriers start at different threads.
#define SHARE_FROM(first, i, count) \
    ROLLED for (int i = (THREAD + THREADS - (first) % THREADS) % THREADS; i < (count); i += THREADS)
#define SHARE(i, count) ROLLED for (int i = THREAD; i < (count); i += THREADS)

// Sums are fixed-point integers with 30 fractional bits, so the order of the atomic additions has no effect.
#define FIXED_ONE 1073741824.0f
#define HUGE_FLOAT 3e38f  // near the largest; fmin and fmax turn NaN and infinity into it
