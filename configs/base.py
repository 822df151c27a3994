"""Every setting, with the paper's value where it gives one. The other configs start from this one.

A stored run takes these values for the keys that it lacks, so they never change; `recipe.py` holds the better ones.
"""

from ml_collections import ConfigDict


def get_config() -> ConfigDict:
    config = ConfigDict()
    config.clip, config.data, config.model = clip, data, model = ConfigDict(), ConfigDict(), ConfigDict()
    config.mpot, config.training = mpot, training = ConfigDict(), ConfigDict()
    config.loss, config.optimizer = loss, optimizer = ConfigDict(), ConfigDict()

    # --- The paper's: what it sets, its ablations, and the gaps that it leaves. docs/method.md has each decision.
    # For these two, data.views, model.guide_size and optimizer.warmup_steps, -1 chooses by photos and machine.
    config.total_steps = 20_000  # 0 scores the untrained model
    config.batch_size = 16  # over all devices and hosts
    clip.source = "openai/clip-vit-base-patch16"  # a hub name, a folder, a weights file, or "mini"
    data.unseen = ()  # class names, each with further wordings if wanted, as in tv|monitor; custom: also new ones
    data.crop_size = 512  # a multiple of CLIP's patch size
    data.scale_range = (0.5, 2.0)  # of the short side, relative to the crop; or around data.photo_scale, if that is set
    data.flip = True  # mirrors half of the crops, unless two class names differ by left and right
    data.colour_jitter = 1.0  # 1 is the standard strength, 0 is off
    model.prompts = "learnt"  # or "handwritten" (the first N templates), or "ensemble" (the mean of all templates)
    model.num_prompts = 4  # N
    model.context_length = 8
    model.templates = ()  # sentences with {} for the class name; built-in ones if empty
    model.alignment = "identity"  # Q starts as [0; I] ("identity"), "random" or "small" (OTSeg's); or "none"
    model.all_layer_scores = True  # False gives MPOT and the decoder the last layer only
    model.matching = "sinkhorn"  # or "none", "bipartite", "attention"; matching= in Python sets "function:NAME"
    model.decoder = "fpn"  # "shared", "attention" (OTSeg's) and "fine_attention" serve any classes; or "none"
    model.decoder_width = 256  # of "fpn" and "shared"
    model.decoder_weight = 0.2  # λ, the decoder's share of a prediction
    mpot.layers = 5  # counted from the last
    mpot.epsilon = 0.05
    mpot.method = "implicit"  # docs/mpot.md has the others: the recipe's "ott_schur", or "constant" for no gradient
    mpot.tolerance = 1e-5  # on a plan's marginal error
    mpot.max_iterations = 100
    training.setting = "transductive"  # or "inductive", "supervised"
    training.self_training = True
    training.seen_only_until = 0.2  # as a share of total_steps
    training.teacher = "frozen"  # pseudo-labels come from the weights at seen_only_until, or always the "live" ones
    training.frozen_until = 0.5
    training.seen_penalty = 0.1  # inductive: off the seen classes' sigmoids at test time, or a like margin if centred
    loss.cross_entropy = 1.0
    loss.focal = 20.0
    loss.dice = 1.0
    optimizer.learning_rate = 2e-4
    optimizer.final_learning_rate = 1e-6
    optimizer.warmup_steps = 1500
    optimizer.decay_power = 0.9
    optimizer.weight_decay = 0.01

    # --- OTSeg's, all off here. docs/otseg.md explains them.
    model.visual_prompts = 0  # learnt tokens at each block of the image tower
    model.dropout = 0.0  # on the visual prompts and in the attention decoders
    model.stochastic_depth = 0.0  # with visual prompts: how often a branch of the tower's last block is dropped
    training.pseudo_labels = "mpot"  # from the MPOT branch, or from the "mixed" prediction of a live teacher
    loss.form = "zegot"  # or "otseg", with its focal and dice terms
    optimizer.restart_at = 0.0  # the share of total_steps at which the schedule begins again; 0 for never
    optimizer.decay_before_restart = True  # to the final rate; False cuts the whole run's schedule off at restart_at

    # --- Ours, all off here: the recipe, the guide, unannotated classes, and ways to save a CPU's time.
    model.logit_scale = 1.0  # multiplies the MPOT branch; 0 takes CLIP's own scale, divided by N
    model.centred = False  # True sets each pixel's mean logit in the MPOT branch to the log odds of a guess
    loss.text_drift = 0.0  # the weight of the text's squared distance from CLIP's own
    optimizer.decoder_rate_factor = 1.0  # the decoder's learning rate over that of the rest
    optimizer.text_rate_factor = 1.0  # the same for the prompts and Q
    optimizer.text_pull = 0.0  # L2-SP: weight decay on the prompts towards their start, and on Q towards [0; I]
    # Of the tower's last block; or "maskclip", "clearclip", "sclip", "naclip", "scclip", or "auto" for the CLIP's best.
    model.readout = "plain"
    model.guide = ""  # a frozen DINOv2 that sharpens all labels, as a hub name or a folder
    # The side at which the guide sees a crop. With 0 it follows CLIP's, and has a linear layer in place of its head.
    model.guide_size = 0
    # The unseen classes that training must find without outlines: the "unlisted" ones; for "auto" also those that
    # custom data lists and never annotates; or "all", which takes their outlines away.
    data.undrawn = "unlisted"
    # The outlines that an unseen class has are "complete", as in the paper; or "partial", so that it is also searched
    # for outside them; or partial and used as "labels".
    data.unseen_outlines = "complete"
    data.extra_photos = ""  # a folder of further training photos, with no labels
    training.search_until = 0.4  # takes the place of seen_only_until if there are unannotated classes
    training.strict_search = False  # True looks for those only where their names are among CLIP's best
    training.held_out = 0.0  # the share of train photos on which the best weights are chosen
    data.photo_scale = 0.0  # windows slide over a photo at this scale, 1 being its own; 0 fits its short side to one
    data.views = 0  # augmented views of each photo, whose features are computed once and cached; 0 augments afresh
    data.spread_views = False  # True lays those views from one end of a photo to the other, and not at random
    loss.stride = 1  # it reads every n-th row and column of the labels, which is quicker on a CPU

    # --- The readers': where the data is, and what its files mean. docs/data.md explains them.
    data.name = ""  # a source in zegot_jax/datasets, such as "voc", "context", "coco_stuff" or "custom"
    data.root = ""
    data.tfds_dir = ""  # for prepared data; $TFDS_DATA_DIR or ~/tensorflow_datasets if empty
    data.eval_split = "val"
    data.sbd_root = ""  # voc: where SBD is, if not in or beside data.root
    data.background = True  # context: 60 classes with the background, or 59 with it ignored
    data.format = "auto"  # custom: or "masks", "coco", "labelme", "yolo", "cityscapes", for a folder that fits two
    data.unlabelled = "background"  # custom: pixels under no shape are "background" or "void"
    data.val_share = 0.2  # custom: the share of photos that go to val, if the export has no split
    data.bands = ()  # custom: the red, green and blue bands of a multi-band TIFF, counted from 1
    data.value_range = ()  # the values of a scene that become black and white; if empty, a run measures and stores them
    data.void_value = -1  # custom: the mask value to ignore; -1 ignores 255 and 65535 unless they are classes
    data.void_values = ()  # custom: further values to ignore, such as 0, 3, 200-255
    data.mask_values = ()  # custom: each class's value, if not 0, 1, 2, ...; 1-150 is 150 classes, and 7|8 is one
    data.palette = ""  # custom: a file with a colour for each class; <root>/palette.txt if that exists; or "none"
    data.mask_orientation = "auto"  # custom: masks of EXIF-rotated photos follow the "upright" or "stored" pixels
    data.shape_order = "file"  # custom: later shapes on top; "area" puts smaller ones on top; "auto" goes by the format
    data.empty_photos = "keep"  # custom: photos with no shape are background; or "drop" them, or use them "unlabelled"
    data.rename = ()  # custom: OLD=NEW pairs that rename or merge classes, such as cow-*=cow
    data.reader_revision = 2  # custom: 6 reads exports by today's rules, and 2 to 5 as releases 0.2.0 to 0.5.0 did

    # --- The job's: its name and start, its use of the machine, and what it logs and saves.
    config.name = ""  # names the default run folder; the config file's name if empty
    config.origin = ConfigDict({"bundled": "", "file": ""})  # what it starts from and is in; load_config sets both
    config.seed = 0
    config.init_from = ""  # a run, an export or hf://owner/name, whose trained weights this run starts from
    config.accumulation_steps = 1  # each device takes its share of the batch in this many parts
    clip.precision = "auto"  # of the towers: "float32", "bfloat16", or "auto" for bfloat16 where an accelerator has it
    clip.fused_attention = True  # cuDNN's, on a GPU where it passes a check at start-up
    data.workers = -1  # loader processes on each host; 0 is one background thread, and -1 chooses by the machine
    config.log_every = 50
    config.checkpoint_every = 1000
    config.keep_checkpoints = 3
    config.eval_every = 0  # 0 evaluates only at the end
    config.eval_photos = 0  # the fixed part of val that periodic evaluations score; 0 for all of it
    config.baseline_photos = 400  # validation photos on which the untrained model is scored too; 0 for none
    config.profile_steps = 0  # trace this many steps into <workdir>/profile
    return config.lock()
