// SPDX-License-Identifier: MIT
//
// Each open of /dev/ncipipe registers one controller with the stock NCI core, and
// each read or write moves one NCI packet. Debian builds no virtual_ncidev, and
// that driver declares no NFC-DEP.
#include <linux/miscdevice.h>
#include <linux/module.h>
#include <linux/platform_device.h>
#include <linux/poll.h>
#include <net/nfc/nci_core.h>

#define PROTOCOLS (NFC_PROTO_JEWEL_MASK | NFC_PROTO_MIFARE_MASK | NFC_PROTO_FELICA_MASK | \
		   NFC_PROTO_ISO14443_MASK | NFC_PROTO_ISO14443_B_MASK | NFC_PROTO_NFC_DEP_MASK)

// Whether the next controller has a parent device. With one it looks in sysfs like
// nxp-nci's, and without one like st-nci's, nfcmrvl's and fdp's.
static bool parent = true;
module_param(parent, bool, 0644);

static struct platform_driver driver = { .driver.name = "nxp-nci_i2c" };
static struct platform_device *parent_device;

struct pipe {
	struct nci_dev *ndev;
	struct sk_buff_head to_firmware;
	wait_queue_head_t readable;
};

static int do_nothing(struct nci_dev *ndev)
{
	return 0;
}

static int send_to_firmware(struct nci_dev *ndev, struct sk_buff *skb)
{
	struct pipe *p = nci_get_drvdata(ndev);

	skb_queue_tail(&p->to_firmware, skb);
	wake_up_interruptible(&p->readable);
	return 0;
}

static const struct nci_ops ops = { .open = do_nothing, .close = do_nothing, .send = send_to_firmware };

static int pipe_open(struct inode *inode, struct file *file)
{
	struct pipe *p = kzalloc(sizeof(*p), GFP_KERNEL);
	int err = -ENOMEM;

	if (!p)
		return err;
	skb_queue_head_init(&p->to_firmware);
	init_waitqueue_head(&p->readable);
	p->ndev = nci_allocate_device(&ops, PROTOCOLS, 0, 0);
	if (p->ndev) {
		nci_set_drvdata(p->ndev, p);
		if (parent)
			nci_set_parent_dev(p->ndev, &parent_device->dev);
		file->private_data = p;
		err = nci_register_device(p->ndev);
		if (!err)
			return 0;
		nci_free_device(p->ndev);
	}
	kfree(p);
	return err;
}

static int pipe_release(struct inode *inode, struct file *file)
{
	struct pipe *p = file->private_data;

	nci_unregister_device(p->ndev);
	nci_free_device(p->ndev);
	skb_queue_purge(&p->to_firmware);
	kfree(p);
	return 0;
}

static __poll_t pipe_poll(struct file *file, poll_table *wait)
{
	struct pipe *p = file->private_data;

	poll_wait(file, &p->readable, wait);
	return EPOLLOUT | (skb_queue_empty(&p->to_firmware) ? 0 : EPOLLIN);
}

// A read never waits: poll first.
static ssize_t pipe_read(struct file *file, char __user *buf, size_t n, loff_t *at)
{
	struct pipe *p = file->private_data;
	struct sk_buff *skb = skb_dequeue(&p->to_firmware);
	ssize_t result;

	if (!skb)
		return -EAGAIN;
	result = n < skb->len || copy_to_user(buf, skb->data, skb->len) ? -EFAULT : (ssize_t)skb->len;
	consume_skb(skb);
	return result;
}

static ssize_t pipe_write(struct file *file, const char __user *buf, size_t n, loff_t *at)
{
	struct pipe *p = file->private_data;
	struct sk_buff *skb = alloc_skb(n, GFP_KERNEL);

	if (!skb)
		return -ENOMEM;
	if (copy_from_user(skb_put(skb, n), buf, n)) {
		kfree_skb(skb);
		return -EFAULT;
	}
	nci_recv_frame(p->ndev, skb);
	return n;
}

static const struct file_operations fops = {
	.owner = THIS_MODULE,
	.open = pipe_open,
	.release = pipe_release,
	.poll = pipe_poll,
	.read = pipe_read,
	.write = pipe_write,
};

static struct miscdevice misc = { .minor = MISC_DYNAMIC_MINOR, .name = "ncipipe", .fops = &fops };

// The module has no exit function, since its guest is thrown away.
static int __init ncipipe_init(void)
{
	int err = platform_driver_register(&driver);

	if (err)
		return err;
	parent_device = platform_device_register_simple(driver.driver.name, PLATFORM_DEVID_NONE, NULL, 0);
	err = IS_ERR(parent_device) ? PTR_ERR(parent_device) : misc_register(&misc);
	if (err)
		platform_driver_unregister(&driver);
	return err;
}
module_init(ncipipe_init);

MODULE_DESCRIPTION("NCI controllers whose firmware is a program");
MODULE_LICENSE("Dual MIT/GPL");
