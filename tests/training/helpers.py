QUICK = {"batch_size": 2, "patch_size": 16, "progress": False}
