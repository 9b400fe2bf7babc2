"""Small simulated diffusion scans with known tensors."""

import nibabel as nib
import numpy as np
from scipy import ndimage

SHAPE = (20, 24, 18)
AFFINE = np.diag([-4.0, 4.0, 4.0, 1.0])  # left-handed, so a .bvec is in plain voxel axes
FIBRE = np.array([1.0, 2.0, 2.0]) / 3  # in world axes


def spiral(count, turn=0.0):
    height, around = (np.arange(count) + 0.5) / count, 2.399963 * np.arange(count) + turn
    return np.column_stack([np.sqrt(1 - height**2) * np.cos(around), np.sqrt(1 - height**2) * np.sin(around), height])


def table(count=20, shells=(1000,), turn=0.0):
    """b-values, and directions in world axes."""
    bvals = np.repeat([0.0, *shells], [1, *[count] * len(shells)])
    return bvals, np.vstack([np.zeros(3), *[spiral(count, turn)] * len(shells)])


def anatomy(person=0, shape=SHAPE):
    """The mask, and how much of each voxel is fibre. People share a pattern, and differ a little."""
    radius = np.sqrt(sum(axis**2 for axis in np.ogrid[tuple(slice(-1.15, 1.15, 1j * n) for n in shape)]))
    fields = [ndimage.gaussian_filter(np.random.default_rng(s).standard_normal(SHAPE), 1.8) for s in (99, person)]
    field = ndimage.zoom(fields[0] + 0.2 * fields[1], np.divide(shape, SHAPE), order=1)
    return radius < 1, np.clip(0.5 + 0.35 * field / field.std(), 0.05, 1)


def signal(bvals, directions, person=0, anisotropy=1.0, diffusivity=1.0, noise=0.005, fibre=FIBRE, shape=SHAPE):
    """A scanner is a factor on the tensor's deviation from isotropy, and one on all of it."""
    mask, share = anatomy(person, shape)
    along = (directions @ fibre) ** 2 - 1 / 3
    adc = 0.8e-3 * diffusivity * (1 + 1.5 * anisotropy * share[..., None] * along)
    data = np.exp(-bvals * adc) + np.random.default_rng([person, int(1000 * anisotropy)]).normal(0, noise, adc.shape)
    return (1000 * np.abs(data) * mask[..., None]).astype(np.float32)


def write(path, data, bvals, directions, affine=AFFINE):
    """`affine` must have AFFINE's axes."""
    nib.Nifti1Image(data, affine).to_filename(path)
    np.savetxt(path.with_suffix(".bval"), bvals[None], fmt="%g")
    np.savetxt(path.with_suffix(".bvec"), (directions * [-1, 1, 1]).T)
    return path


def cohort(folder, people=3, shells=(1000,)):
    """Everyone on the scanners `a`, with lower FA and higher MD, and `b`, with other directions."""
    lines = ["path,site,subject,split,age,sex"]
    for person in range(people):
        for site, gradients, look in (("a", table(20, shells), (0.8, 1.12)), ("b", table(22, shells, 1), (1, 1))):
            data = signal(*gradients, person, look[0] * (1 - 0.01 * person), look[1])
            write(folder / f"{site}{person}.nii", data, *gradients)
            split = "test" if person == people - 1 else "train"
            lines.append(f"{site}{person}.nii,{site},p{person},{split},{20 + 10 * person},{'FM'[person % 2]}")
    (folder / "dwi.csv").write_text("\n".join(lines))
    return folder / "dwi.csv"


def fit_tensors(path):
    """FA, MD and fibres in voxel axes, by DIPY alone, from the files on disk."""
    from dipy.core.gradients import gradient_table
    from dipy.reconst.dti import TensorModel

    data = nib.load(path).get_fdata()
    gradients = gradient_table(np.loadtxt(path.with_suffix(".bval")), bvecs=np.loadtxt(path.with_suffix(".bvec")).T)
    fit = TensorModel(gradients, fit_method="OLS").fit(data[ndimage.binary_erosion(data[..., 0] > 500)])
    return fit.fa, fit.md, fit.evecs[..., 0]


def share_removed(folder, output, person=2):
    """Of the difference in FA and in MD between a person's two scans. `output` is a scan, or its FA and MD."""
    before, wanted = (fit_tensors(folder / f"{site}{person}.nii") for site in "ab")
    if output.with_suffix(".bval").exists():
        after = fit_tensors(output)
    else:
        after = nib.load(output).get_fdata()[ndimage.binary_erosion(anatomy()[0])].T
    return min(1 - np.abs(after[n] - wanted[n]).mean() / np.abs(before[n] - wanted[n]).mean() for n in (0, 1))


def icosahedron():
    """The six directions that determine a tensor best."""
    golden = (1 + 5**0.5) / 2
    return np.array([np.roll([0, sign, golden], n) for n in range(3) for sign in (1, -1)]) / np.hypot(1, golden)


def uniform_tensor(bvals, directions, fa, snr):
    """An image of one tensor with an MD of 0.8 µm²/ms, in Rician noise."""
    deviation = fa / np.sqrt(3 - 2 * fa**2)
    clean = np.exp(-bvals * 0.8e-3 * (1 + deviation * (3 * (directions @ FIBRE) ** 2 - 1)))
    noise = np.random.default_rng(0).normal(0, 1 / snr, (2, 12, 12, 12, len(bvals)))
    return nib.Nifti1Image(np.float32(1000 * np.hypot(clean + noise[0], noise[1])), AFFINE)


def labelled_pair(folder, column, gains):
    """One person at `a` and `b`, where each label has its gain. They are scattered, so only they tell it."""
    gradients = table()
    labels = np.random.default_rng(0).choice(list(gains), SHAPE).astype(np.uint8) * anatomy()[0]
    nib.Nifti1Image(labels, AFFINE).to_filename(folder / "labels.nii")
    data = signal(*gradients)
    write(folder / "a.nii", data, *gradients)
    for label, gain in gains.items():
        data[labels == label, 1:] *= gain
    write(folder / "b.nii", data, *gradients)
    (folder / "dwi.csv").write_text(f"path,site,subject,{column}\na.nii,a,p,labels.nii\nb.nii,b,p,labels.nii\n")
    return labels


def gain_of(image, path, where):
    """The weighted signal of an image over that of a file, in these voxels."""
    return image.get_fdata()[where, 1:].mean() / nib.load(path).get_fdata()[where, 1:].mean()
