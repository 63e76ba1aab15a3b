// SPDX-License-Identifier: GPL-2.0 OR MIT
/* A switch that blocks Wi-Fi, as a laptop's does, for as long as the module is loaded. */
#include <linux/module.h>
#include <linux/platform_device.h>
#include <linux/rfkill.h>

static struct platform_device *board;
static struct rfkill *blocker;

static int set_block(void *data, bool blocked)
{
	return 0;
}

static const struct rfkill_ops ops = { .set_block = set_block };

static int __init start(void)
{
	board = platform_device_register_simple("hardblock", -1, NULL, 0);
	if (IS_ERR(board))
		return PTR_ERR(board);
	blocker = rfkill_alloc("hardblock", &board->dev, RFKILL_TYPE_WLAN, &ops, NULL);
	if (!blocker)
		return -ENOMEM;
	rfkill_set_hw_state(blocker, true);
	return rfkill_register(blocker);
}

static void __exit stop(void)
{
	rfkill_set_hw_state(blocker, false);
	rfkill_unregister(blocker);
	rfkill_destroy(blocker);
	platform_device_unregister(board);
}

module_init(start);
module_exit(stop);
MODULE_DESCRIPTION("A closed Wi-Fi switch, for tests");
MODULE_LICENSE("Dual MIT/GPL");
