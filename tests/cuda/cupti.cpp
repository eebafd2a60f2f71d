// CUPTI's activity calls, built against its real headers. Each flush gives two kernels and three waits.
#include <cupti.h>

#include <cstring>

static CUpti_BuffersCallbackRequestFunc request;
static CUpti_BuffersCallbackCompleteFunc complete;
static bool enabled[CUPTI_ACTIVITY_KIND_COUNT];
static const size_t SLOT = 512;

CUptiResult cuptiActivityRegisterCallbacks(CUpti_BuffersCallbackRequestFunc a, CUpti_BuffersCallbackCompleteFunc b) {
    request = a, complete = b;
    return CUPTI_SUCCESS;
}
CUptiResult cuptiActivityEnable(CUpti_ActivityKind kind) { return enabled[kind] = true, CUPTI_SUCCESS; }
CUptiResult cuptiActivityDisable(CUpti_ActivityKind kind) { return enabled[kind] = false, CUPTI_SUCCESS; }

template <class Record>
static void kernel(uint8_t* place, const char* name, uint64_t nanoseconds) {
    Record* record = (Record*)place;
    record->kind = CUPTI_ACTIVITY_KIND_CONCURRENT_KERNEL, record->name = name;
    record->start = 1ull << 60, record->end = record->start + nanoseconds;
}

CUptiResult cuptiActivityFlushAll(uint32_t flag) {
    if (flag != CUPTI_ACTIVITY_FLAG_FLUSH_FORCED) return CUPTI_ERROR_INVALID_PARAMETER;
    if (!enabled[CUPTI_ACTIVITY_KIND_CONCURRENT_KERNEL] || !enabled[CUPTI_ACTIVITY_KIND_SYNCHRONIZATION]) return CUPTI_SUCCESS;
    uint8_t* buffer;
    size_t size, most;
    request(&buffer, &size, &most);
    if ((size_t)buffer % 8 || size < 5 * SLOT || most) return CUPTI_ERROR_INVALID_PARAMETER;
    memset(buffer, 0x55, 5 * SLOT);
    kernel<CUpti_ActivityKernel10>(buffer, "of CUDA 13", 250000000);
    kernel<CUpti_ActivityKernel9>(buffer + SLOT, "of CUDA 12", 2000);
    for (int slot = 2; slot < 5; ++slot) ((CUpti_Activity*)(buffer + slot * SLOT))->kind = CUPTI_ACTIVITY_KIND_SYNCHRONIZATION;
    complete(nullptr, 0, buffer, size, 5 * SLOT);
    return CUPTI_SUCCESS;
}

CUptiResult cuptiActivityGetNextRecord(uint8_t* buffer, size_t filled, CUpti_Activity** record) {
    uint8_t* next = *record ? (uint8_t*)*record + SLOT : buffer;
    if (next >= buffer + filled) return CUPTI_ERROR_MAX_LIMIT_REACHED;
    return *record = (CUpti_Activity*)next, CUPTI_SUCCESS;
}
