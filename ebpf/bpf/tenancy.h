/* Which build the program is, and which process has it now. Only user space reads this: see src/tenancy.rs. */
#pragma once

#include "maps.h"

struct tenancy {
	__u64 build, tenant;
	__u32 ifindex[SIDES];
};

MAP(tenancy, ARRAY, __u32, struct tenancy, 1, BPF_F_MMAPABLE);
